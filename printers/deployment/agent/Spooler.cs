// No cmdlet sets a whole DEVMODE or a printer's registry values, so this calls the spooler.
namespace Wprn {
    using System;
    using System.ComponentModel;
    using System.Runtime.InteropServices;
    using System.Text;

    static class Spooler {
        [StructLayout(LayoutKind.Sequential)]
        struct Defaults { public IntPtr DataType, DevMode; public int Access; }

        const int AllAccess = 0xF000C, Merge = 10, GlobalDefaults = 8;

        [DllImport("winspool.drv", CharSet = CharSet.Unicode, SetLastError = true)]
        static extern bool OpenPrinterW(string name, out IntPtr printer, ref Defaults defaults);
        [DllImport("winspool.drv")]
        static extern bool ClosePrinter(IntPtr printer);
        [DllImport("winspool.drv", CharSet = CharSet.Unicode, SetLastError = true)]
        static extern int DocumentPropertiesW(IntPtr window, IntPtr printer, string name, IntPtr output, byte[] input, int mode);
        [DllImport("winspool.drv", SetLastError = true)]
        static extern bool SetPrinterW(IntPtr printer, int level, ref IntPtr devMode, int command);
        [DllImport("winspool.drv", CharSet = CharSet.Unicode)]
        static extern int SetPrinterDataExW(IntPtr printer, string key, string name, int type, byte[] data, int size);

        // A record of the BIN file opens with its size, type, three offsets, and the size of its data.
        static int Field(byte[] bin, int record, int index) { return BitConverter.ToInt32(bin, record + 4 * index); }

        static string Text(byte[] bin, int record, int index) {
            int start = Field(bin, record, index);
            return Encoding.Unicode.GetString(bin, record + start, Field(bin, record, index + 1) - start).TrimEnd((char)0);
        }

        static byte[] Data(byte[] bin, int record) {
            byte[] data = new byte[Field(bin, record, 5)];
            Array.Copy(bin, record + Field(bin, record, 4), data, 0, data.Length);
            return data;
        }

        public static void Apply(string name, byte[] bin) {
            Defaults defaults = new Defaults { Access = AllAccess };
            IntPtr printer, merged = IntPtr.Zero;
            if (!OpenPrinterW(name, out printer, ref defaults)) throw new Win32Exception();
            try {
                for (int record = 8 + Field(bin, 8, 0); record < bin.Length; record += Field(bin, record, 0)) {
                    byte[] data = Data(bin, record);
                    int error = SetPrinterDataExW(printer, Text(bin, record, 2), Text(bin, record, 3), Field(bin, record, 1), data, data.Length);
                    if (error != 0) throw new Win32Exception(error);
                }
                int size = DocumentPropertiesW(IntPtr.Zero, printer, name, IntPtr.Zero, null, 0);
                if (size <= 0) throw new Win32Exception();
                merged = Marshal.AllocHGlobal(size);
                if (DocumentPropertiesW(IntPtr.Zero, printer, name, merged, Data(bin, 8), Merge) < 0) throw new Win32Exception();
                if (!SetPrinterW(printer, GlobalDefaults, ref merged, 0)) throw new Win32Exception();
            } finally {
                Marshal.FreeHGlobal(merged);
                ClosePrinter(printer);
            }
        }
    }
}
