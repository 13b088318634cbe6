// One run as a user: replace old connections, set the default printer once, and give the user
// the defaults of printers that take none for the whole PC.
namespace Wprn {
    using System;
    using System.IO;
    using System.Linq;
    using System.Net;

    class UserStep {
        public const string OwnKey = @"\Software\WPRN", OrdersFile = "orders.json";
        const string Key = "HKEY_CURRENT_USER" + OwnKey, Connections = @"HKEY_CURRENT_USER\Printers\Connections";
        const string Defaults = @"HKEY_CURRENT_USER\Software\Microsoft\Windows NT\CurrentVersion\Windows";

        readonly Windows windows;
        string error = "";

        public UserStep(Windows windows) { this.windows = windows; }

        public int Run(string folder) {
            string sid = windows.Groups("", new string[0])[0].Split('=')[0];
            windows.Write(Key, "LastRun", "String", Data.Day(0));
            Orders orders = Read(Path.Combine(folder, OrdersFile));
            // The orders may be old, and nothing is taken away for a printer that has gone since.
            string[] present = windows.Printers().Select(each => each.Name).ToArray();
            orders.Printers.RemoveAll(order => !present.Contains(order.Name));
            foreach (Order order in orders.Printers) Try(() => TakeOver(order));
            foreach (Order order in orders.Printers) Try(() => SetDefaults(order));
            UserDefault own = orders.Defaults.FirstOrDefault(each => each.Sid == sid);
            // A new user has none until the machine's step has told the server of the user's groups.
            Order assigned = own == null ? null : orders.Printers.FirstOrDefault(each => each.Id == own.Printer);
            if (assigned != null) Try(() => SetOnce(assigned));
            windows.Write(Key, "Error", "String", error);
            return error == "" ? 0 : 1;
        }

        void Try(Action work) {
            try {
                work();
            } catch (Failure failure) {
                windows.Say(error = failure.Message);
            }
        }

        // Once for each change, so that the user's own choices last.
        void SetDefaults(Order order) {
            byte[] bin = Convert.FromBase64String(order.Settings);
            string mark = "Defaults " + order.Id, wanted = bin.Length == 0 ? "" : Data.Hash(bin) + order.Stamp;
            if (windows.Value(Key, mark) == wanted) return;
            try {
                Spooler.SetForThisUser(order.Name, bin.Length == 0 ? null : new Settings(bin));
            } catch (Exception cause) {
                throw new Failure("The defaults of " + order.Name + " could be set neither for the PC "
                    + "nor for this user. " + cause.Message);
            }
            windows.Write(Key, mark, "String", wanted);
        }

        // A laptop may move between two networks' defaults. It follows only until its user chooses.
        void SetOnce(Order assigned) {
            string[] before = windows.Value(Key, "AssignedDefaults").Split(' ');
            bool isUntouched = Data.Same(CurrentDefault, windows.Value(Key, "AssignedName"));
            if (before[0] == assigned.Id || (before.Contains(assigned.Id) && !isUntouched)) return;
            MakeDefault(assigned.Name);
            windows.Write(Key, "AssignedName", "String", assigned.Name);
            windows.Write(Key, "AssignedDefaults", "String", string.Join(" ", new[] { assigned.Id }.Union(before).Take(50)));
        }

        // The value reads "name,winspool,port", and a name holds no comma.
        string CurrentDefault { get { return windows.Value(Defaults, "Device").Split(',')[0]; } }

        // It must not keep the machine's step from replacing the file.
        static Orders Read(string path) {
            if (!File.Exists(path)) return new Orders();
            MemoryStream content = new MemoryStream();
            using (Stream file = new FileStream(path, FileMode.Open, FileAccess.Read, FileShare.ReadWrite | FileShare.Delete)) file.CopyTo(content);
            return Data.Read<Orders>(content.ToArray());
        }

        void TakeOver(Order order) {
            string current = CurrentDefault;
            Func<string, bool> isReplaced = name => order.Replaces.Any(old => Data.Same(Shortened(old), Shortened(name)));
            // The default moves first, as Windows would choose another one when its connection goes.
            if (isReplaced(current) || order.FormerNames.Any(name => Data.Same(name, current))) MakeDefault(order.Name);
            if (order.Replaces.Count == 0) return;
            foreach (string connection in windows.Keys(Connections).Select(key => key.Replace(',', '\\')).Where(isReplaced))
                windows.Call("Removing " + connection, "RemoveConnection", connection);
        }

        void MakeDefault(string name) {
            // Or Windows would go on making the last used printer the default.
            windows.Write(Defaults, "LegacyDefaultPrinterMode", "DWord", "1");
            windows.Call("Making " + name + " the default", "SetDefault", name);
        }

        // People connect to a server by its short name or its full one.
        static string Shortened(string path) {
            string[] parts = path.Split('\\');
            IPAddress address;
            if (parts.Length == 4 && !IPAddress.TryParse(parts[2], out address)) parts[2] = parts[2].Split('.')[0];
            return string.Join(@"\", parts);
        }
    }
}
