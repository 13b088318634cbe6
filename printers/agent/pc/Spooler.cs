// Calls the spooler's API for what no cmdlet can do. Every default that is set is read back.
// An instance is one open printer handle.
namespace Wprn {
    using System;
    using System.Collections.Generic;
    using System.ComponentModel;
    using System.Linq;
    using System.Runtime.InteropServices;

    class Spooler : IDisposable {
        // PRINTER_DEFAULTSW.
        [StructLayout(LayoutKind.Sequential)]
        struct Defaults {
            public IntPtr DataType, DevMode;
            public int Access;
        }

        // JOB_INFO_1W.
        [StructLayout(LayoutKind.Sequential)]
        struct JobInfo {
            public int JobId;
            public IntPtr pPrinterName, pMachineName, pUserName, pDocument, pDatatype, pStatus;
            public int Status, Priority, Position, TotalPages, PagesPrinted;
            public short Year, Month, DayOfWeek, Day, Hour, Minute, Second, Milliseconds;
        }

        // JOB_STATUS_DELETING, _PRINTED, _DELETED and _COMPLETE; and JOB_STATUS_RESTART.
        const int JobHasEnded = 0x4 | 0x80 | 0x100 | 0x1000, JobIsRestarted = 0x800;
        const int BufferIsTooSmall = 122, NoSuchPrinter = 1801; // From winerror.h.
        const int AllAccess = 0xF000C, UseAccess = 0x8; // PRINTER_ALL_ACCESS, PRINTER_ACCESS_USE.
        const int Merge = 10; // DM_IN_BUFFER | DM_OUT_BUFFER.
        const int CopyAllFiles = 1; // IPDFP_COPY_ALL_FILES.
        const int ForThePc = 8, ForThisUser = 9; // Levels of SetPrinter and GetPrinter.
        // The fields that Settings compares lie within this many bytes of a DEVMODEW's start.
        const int ComparedBytes = 102;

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
        static extern bool GetPrinterW(
            IntPtr printer, int level, IntPtr info, int size, out int needed);
        [DllImport("winspool.drv", SetLastError = true)]
        static extern bool EnumJobsW(
            IntPtr printer, int first, int count, int level, IntPtr jobs, int size,
            out int needed, out int returned);
        [DllImport("winspool.drv", CharSet = CharSet.Unicode)]
        static extern int SetPrinterDataExW(
            IntPtr printer, string key, string name, int type, byte[] data, int size);
        [DllImport("winspool.drv", CharSet = CharSet.Unicode)]
        static extern int GetPrinterDataExW(
            IntPtr printer, string key, string name, out int type, byte[] data, int size,
            out int needed);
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

        // Installs a staged driver, and copies all of its files even if they are older.
        public static void ForceDriver(string model, string inf) {
            int result = InstallPrinterDriverFromPackageW(null, inf, model, null, CopyAllFiles);
            if (result != 0)
                throw new Failure("Windows gave the error code 0x" + result.ToString("X") + ".");
        }

        // Writes the registry values of the settings to the printer.
        public static void SetValues(string name, Settings settings) {
            if (settings.Values.Count == 0) return;
            using (Spooler spooler = new Spooler(name, AllAccess))
                settings.Values.ForEach(spooler.SetValue);
        }

        // Sets the PC's defaults. Returns the names of those that the driver does not support.
        public static string SetForThePc(string name, Settings settings) {
            using (Spooler spooler = new Spooler(name, AllAccess))
                return spooler.SetDevMode(ForThePc, settings);
        }

        // Sets the current user's defaults, and returns the same as SetForThePc. If `settings` is
        // null, the user gets the printer's own defaults again.
        public static string SetForThisUser(string name, Settings settings) {
            using (Spooler spooler = new Spooler(name, UseAccess)) {
                // Clear the user's present defaults first, as the driver would merge into them.
                IntPtr none = IntPtr.Zero;
                SetPrinterW(spooler.printer, ForThisUser, ref none, 0);
                return settings == null ? "" : spooler.SetDevMode(ForThisUser, settings);
            }
        }

        // Returns the user name of each job that has yet to print, or "" for a job without one.
        public static List<string> OwnersOfWaitingJobs(string name) {
            try {
                using (Spooler spooler = new Spooler(name, UseAccess)) return spooler.ListOwners(0);
            } catch (Win32Exception error) {
                if (error.NativeErrorCode != NoSuchPrinter) throw;
                return new List<string>();
            }
        }

        // Tries with a buffer of `size` bytes, and again for as long as Windows needs a larger one.
        List<string> ListOwners(int size) {
            IntPtr jobs = size == 0 ? IntPtr.Zero : Marshal.AllocHGlobal(size);
            try {
                int needed, count;
                if (!EnumJobsW(printer, 0, int.MaxValue, 1, jobs, size, out needed, out count)) {
                    int error = Marshal.GetLastWin32Error();
                    if (error == BufferIsTooSmall && needed > size) return ListOwners(needed);
                    throw new Win32Exception(error);
                }
                Type type = typeof(JobInfo);
                return Enumerable.Range(0, count)
                    .Select(at => IntPtr.Add(jobs, at * Marshal.SizeOf(type)))
                    .Select(place => (JobInfo)Marshal.PtrToStructure(place, type))
                    .Where(job => IsWaiting(job.Status))
                    .Select(job => Marshal.PtrToStringUni(job.pUserName) ?? "")
                    .ToList();
            } finally {
                Marshal.FreeHGlobal(jobs);
            }
        }

        // A printer may keep its jobs listed after they have printed.
        static bool IsWaiting(int status) {
            return (status & JobHasEnded) == 0 || (status & JobIsRestarted) != 0;
        }

        void SetValue(RegistryValue value) {
            int size = value.Data.Length;
            int error = SetPrinterDataExW(
                printer, value.Key, value.Name, value.Type, value.Data, size);
            if (error != 0) throw new Win32Exception(error);
            byte[] kept = new byte[size];
            int type, needed;
            error = GetPrinterDataExW(
                printer, value.Key, value.Name, out type, kept, size, out needed);
            if (error != 0 || !kept.SequenceEqual(value.Data))
                throw new Failure("Windows did not keep the value " + value.Name + ".");
        }

        // Lets the driver merge the settings into its DEVMODE, stores that, and reads it back.
        // Returns the names of the defaults that the driver did not take.
        string SetDevMode(int level, Settings settings) {
            int size = DocumentPropertiesW(IntPtr.Zero, printer, name, IntPtr.Zero, null, 0);
            if (size < ComparedBytes) throw new Win32Exception();
            IntPtr merged = Marshal.AllocHGlobal(size);
            try {
                int result = DocumentPropertiesW(
                    IntPtr.Zero, printer, name, merged, settings.DevMode, Merge);
                if (result < 0) throw new Win32Exception();
                if (!SetPrinterW(printer, level, ref merged, 0)) throw new Win32Exception();
                string lost = settings.Differences(ReadFields(merged), GetDevMode(level));
                if (lost != "")
                    throw new Failure("Windows did not keep these defaults: " + lost + ".");
                return settings.Differences(settings.DevMode, ReadFields(merged));
            } finally {
                Marshal.FreeHGlobal(merged);
            }
        }

        // Returns the start of the DEVMODE at this level, or null if Windows has none there.
        byte[] GetDevMode(int level) {
            int size;
            GetPrinterW(printer, level, IntPtr.Zero, 0, out size);
            if (size <= 0) return null;
            IntPtr info = Marshal.AllocHGlobal(size);
            try {
                if (!GetPrinterW(printer, level, info, size, out size)) throw new Win32Exception();
                IntPtr devMode = Marshal.ReadIntPtr(info);
                return devMode == IntPtr.Zero ? null : ReadFields(devMode);
            } finally {
                Marshal.FreeHGlobal(info);
            }
        }

        static byte[] ReadFields(IntPtr devMode) {
            byte[] fields = new byte[ComparedBytes];
            Marshal.Copy(devMode, fields, 0, fields.Length);
            return fields;
        }
    }
}
