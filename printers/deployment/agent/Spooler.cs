// Calls the spooler, for what no cmdlet does. Each default that is set is read back.
namespace Wprn {
    using System;
    using System.ComponentModel;
    using System.Linq;
    using System.Runtime.InteropServices;

    class Spooler : IDisposable {
        [StructLayout(LayoutKind.Sequential)]
        struct Defaults { public IntPtr DataType, DevMode; public int Access; }

        const int AllAccess = 0xF000C, UseAccess = 0x8, Merge = 10, CopyAllFiles = 1;
        const int ForThePc = 8, ForThisUser = 9; // Levels of SetPrinter and GetPrinter.
        const int LastFieldEndsAt = 102; // Of those in a DEVMODEW that Settings compares.

        [DllImport("winspool.drv", CharSet = CharSet.Unicode, SetLastError = true)]
        static extern bool OpenPrinterW(string name, out IntPtr printer, ref Defaults defaults);
        [DllImport("winspool.drv")]
        static extern bool ClosePrinter(IntPtr printer);
        [DllImport("winspool.drv", CharSet = CharSet.Unicode, SetLastError = true)]
        static extern int DocumentPropertiesW(
            IntPtr window, IntPtr printer, string name, IntPtr output, byte[] input, int mode);
        [DllImport("winspool.drv", SetLastError = true)]
        static extern bool SetPrinterW(IntPtr printer, int level, ref IntPtr devMode, int command);
        [DllImport("winspool.drv", SetLastError = true)]
        static extern bool GetPrinterW(IntPtr printer, int level, IntPtr info, int size, out int needed);
        [DllImport("winspool.drv", CharSet = CharSet.Unicode)]
        static extern int SetPrinterDataExW(
            IntPtr printer, string key, string name, int type, byte[] data, int size);
        [DllImport("winspool.drv", CharSet = CharSet.Unicode)]
        static extern int GetPrinterDataExW(
            IntPtr printer, string key, string name, out int type, byte[] data, int size, out int needed);
        [DllImport("winspool.drv", CharSet = CharSet.Unicode)]
        static extern int InstallPrinterDriverFromPackageW(
            string server, string inf, string model, string environment, int flags);

        readonly string name;
        readonly IntPtr printer;

        Spooler(string name, int access) {
            this.name = name;
            Defaults defaults = new Defaults { Access = access };
            if (!OpenPrinterW(name, out printer, ref defaults)) throw new Win32Exception();
        }

        public void Dispose() { ClosePrinter(printer); }

        public static void ForceDriver(string model, string inf) {
            int result = InstallPrinterDriverFromPackageW(null, inf, model, null, CopyAllFiles);
            if (result != 0) throw new Failure("Windows gave the code 0x" + result.ToString("X") + ".");
        }

        public static void SetValues(string name, Settings settings) {
            if (settings.Values.Count == 0) return;
            using (Spooler spooler = new Spooler(name, AllAccess))
                settings.Values.ForEach(spooler.SetValue);
        }

        // These two return the names of the defaults that the driver does not offer.
        public static string SetForThePc(string name, Settings settings) {
            using (Spooler spooler = new Spooler(name, AllAccess)) return spooler.Set(ForThePc, settings);
        }

        // Without settings, the user gets the printer's own defaults again.
        public static string SetForThisUser(string name, Settings settings) {
            using (Spooler spooler = new Spooler(name, UseAccess)) {
                // The driver merges into the user's present defaults, so those go first.
                IntPtr none = IntPtr.Zero;
                SetPrinterW(spooler.printer, ForThisUser, ref none, 0);
                return settings == null ? "" : spooler.Set(ForThisUser, settings);
            }
        }

        void SetValue(RegistryValue value) {
            int size = value.Data.Length, type, needed;
            int error = SetPrinterDataExW(printer, value.Key, value.Name, value.Type, value.Data, size);
            if (error != 0) throw new Win32Exception(error);
            byte[] kept = new byte[size];
            error = GetPrinterDataExW(printer, value.Key, value.Name, out type, kept, size, out needed);
            if (error != 0 || !kept.SequenceEqual(value.Data))
                throw new Failure("Windows did not keep the value " + value.Name + ".");
        }

        string Set(int level, Settings settings) {
            int size = DocumentPropertiesW(IntPtr.Zero, printer, name, IntPtr.Zero, null, 0);
            if (size < LastFieldEndsAt) throw new Win32Exception();
            IntPtr merged = Marshal.AllocHGlobal(size);
            try {
                if (DocumentPropertiesW(IntPtr.Zero, printer, name, merged, settings.DevMode, Merge) < 0)
                    throw new Win32Exception();
                if (!SetPrinterW(printer, level, ref merged, 0)) throw new Win32Exception();
                string lost = settings.Differences(FieldsAt(merged), Get(level));
                if (lost != "") throw new Failure("Windows did not keep them: " + lost + ".");
                return settings.Differences(settings.DevMode, FieldsAt(merged));
            } finally {
                Marshal.FreeHGlobal(merged);
            }
        }

        // Returns null if Windows has no DEVMODE at this level.
        byte[] Get(int level) {
            int size;
            GetPrinterW(printer, level, IntPtr.Zero, 0, out size);
            if (size <= 0) return null;
            IntPtr info = Marshal.AllocHGlobal(size);
            try {
                if (!GetPrinterW(printer, level, info, size, out size)) throw new Win32Exception();
                return Marshal.ReadIntPtr(info) == IntPtr.Zero ? null : FieldsAt(Marshal.ReadIntPtr(info));
            } finally {
                Marshal.FreeHGlobal(info);
            }
        }

        static byte[] FieldsAt(IntPtr devMode) {
            byte[] fields = new byte[LastFieldEndsAt];
            Marshal.Copy(devMode, fields, 0, fields.Length);
            return fields;
        }
    }
}
