// The user step, which runs as each user and follows the machine step's orders.json. It removes
// connections to old print servers, sets the default printer once, and sets the printing defaults
// that Windows did not accept for the whole PC.
namespace Wprn {
    using System;
    using System.Collections.Generic;
    using System.IO;
    using System.Linq;
    using System.Net;
    using System.Runtime.Serialization;
    using System.Text;

    class UserStep {
        public const string Subkey = @"\Software\WPRN", OrdersFile = "orders.json";
        const string WprnKey = "HKEY_CURRENT_USER" + Subkey;
        const string ConnectionsKey = @"HKEY_CURRENT_USER\Printers\Connections";
        const string DefaultPrinterKey =
            @"HKEY_CURRENT_USER\Software\Microsoft\Windows NT\CurrentVersion\Windows";
        const int MaxRememberedDefaults = 50;

        readonly Windows windows;
        readonly Waits waits;
        readonly WaitingJobs jobs;
        string lastError = "";

        public UserStep(Windows windows) {
            this.windows = windows;
            waits = ReadWaits();
            jobs = new WaitingJobs(windows, waits, loss => {
                SaveWaits();
                windows.WriteLine(loss);
            });
        }

        public int Run(string folder) {
            string account = windows.Groups("", new string[0])[0];
            string sid = account.Split('=')[0];
            // A shared printer lists everyone's jobs, but only this user's can be on this PC.
            jobs.User = account.Split('=', '\\').Last();
            windows.WriteValue(WprnKey, "LastRun", "String", Data.Today());
            Orders orders = ReadOrders(Path.Combine(folder, OrdersFile));
            // The orders may be old. Skip a printer that has gone since, so that the user keeps
            // the connections that it would replace.
            string[] installed = windows.Printers().Select(each => each.Name).ToArray();
            orders.Printers.RemoveAll(order => !installed.Contains(order.Name));
            foreach (Order order in orders.Printers) Try(() => MoveDefault(order));
            foreach (Order order in orders.Printers) Try(() => SetPrintingDefaults(order));
            Order assigned = AssignedDefault(orders, sid);
            if (assigned != null) Try(() => MakeDefaultOnce(assigned));
            // Connections go last, because that may mean waiting.
            foreach (string connection in ReplacedConnections(orders))
                Try(() => RemoveConnection(connection));
            jobs.Finish();
            SaveWaits();
            string error = string.Join(" ", waits.Losses.Concat(new[] { lastError })).Trim();
            windows.WriteValue(WprnKey, "Error", "String", error);
            return error == "" ? 0 : 1;
        }

        Waits ReadWaits() {
            string json = windows.ReadValue(WprnKey, "Waits");
            try {
                return Data.FromJson<Waits>(Encoding.UTF8.GetBytes(json)) ?? new Waits();
            } catch (SerializationException) {
                return new Waits(); // There is no value yet, or the user has damaged it.
            }
        }

        void SaveWaits() {
            string json = Encoding.UTF8.GetString(Data.ToJson(waits));
            windows.WriteValue(WprnKey, "Waits", "String", json);
        }

        // Returns the user's assigned default printer, or null. A new user has none until the
        // machine step has reported that user's groups to the server.
        static Order AssignedDefault(Orders orders, string sid) {
            UserDefault own = orders.Defaults.FirstOrDefault(each => each.Sid == sid);
            if (own == null) return null;
            return orders.Printers.FirstOrDefault(each => each.Id == own.Printer);
        }

        void Try(Action work) {
            try {
                work();
            } catch (Failure failure) {
                lastError = failure.Message;
                windows.WriteLine(lastError);
            }
        }

        // Sets the printing defaults once for each change, so that the user's own choices last.
        void SetPrintingDefaults(Order order) {
            byte[] bin = Convert.FromBase64String(order.Settings);
            string valueName = "Defaults " + order.Id;
            string fingerprint = bin.Length == 0 ? "" : Data.Hash(bin) + order.Stamp;
            if (windows.ReadValue(WprnKey, valueName) == fingerprint) return;
            try {
                Spooler.SetForThisUser(order.Name, bin.Length == 0 ? null : new Settings(bin));
            } catch (Exception error) {
                throw new Failure("The printing defaults of " + order.Name + " could be set "
                    + "neither for the PC nor for this user. " + error.Message);
            }
            windows.WriteValue(WprnKey, valueName, "String", fingerprint);
        }

        // Makes a newly assigned printer the user's default. A laptop may move back and forth
        // between two networks with different defaults. A printer that has been assigned before
        // therefore becomes the default again only if the user has not chosen another meanwhile.
        void MakeDefaultOnce(Order assigned) {
            // The IDs of the printers that this step has made the default, the latest first.
            string[] history = windows.ReadValue(WprnKey, "AssignedDefaults").Split(' ');
            bool userHasChosen =
                !Data.SameName(CurrentDefault, windows.ReadValue(WprnKey, "AssignedName"));
            if (history[0] == assigned.Id) return;
            if (history.Contains(assigned.Id) && userHasChosen) return;
            MakeDefault(assigned.Name);
            windows.WriteValue(WprnKey, "AssignedName", "String", assigned.Name);
            IEnumerable<string> ids = new[] { assigned.Id }
                .Union(history)
                .Take(MaxRememberedDefaults);
            windows.WriteValue(WprnKey, "AssignedDefaults", "String", string.Join(" ", ids));
        }

        // The registry value reads "name,winspool,port", and a printer's name holds no comma.
        string CurrentDefault {
            get { return windows.ReadValue(DefaultPrinterKey, "Device").Split(',')[0]; }
        }

        static Orders ReadOrders(string path) {
            if (!File.Exists(path)) return new Orders();
            MemoryStream content = new MemoryStream();
            // Share the file fully, as the machine step may replace it while it is being read.
            const FileShare share = FileShare.ReadWrite | FileShare.Delete;
            using (Stream file = new FileStream(path, FileMode.Open, FileAccess.Read, share))
                file.CopyTo(content);
            return Data.FromJson<Orders>(content.ToArray());
        }

        // Makes the order's printer the user's default, if the present default is a connection
        // that the printer replaces, or a former name of the printer.
        void MoveDefault(Order order) {
            string current = CurrentDefault;
            bool isFormerName = order.FormerNames.Any(name => Data.SameName(name, current));
            if (Replaces(order, current) || isFormerName) MakeDefault(order.Name);
        }

        // If moving the default has failed, that connection stays, or Windows would pick a default.
        List<string> ReplacedConnections(Orders orders) {
            string current = CurrentDefault;
            return windows.ListSubkeys(ConnectionsKey)
                .Select(subkey => subkey.Replace(',', '\\'))
                .Where(each => orders.Printers.Any(order => Replaces(order, each)))
                .Where(each => !Data.SameName(each, current))
                .ToList();
        }

        void RemoveConnection(string connection) {
            jobs.WaitBefore("Removing " + connection, connection);
            windows.Call("Removing " + connection, "RemoveConnection", connection);
        }

        static bool Replaces(Order order, string connection) {
            return order.Replaces.Any(
                old => Data.SameName(WithShortServerName(old), WithShortServerName(connection)));
        }

        void MakeDefault(string name) {
            // Turn off "Let Windows manage my default printer", which picks the last one used.
            windows.WriteValue(DefaultPrinterKey, "LegacyDefaultPrinterMode", "DWord", "1");
            windows.Call("Making " + name + " the default printer", "SetDefault", name);
        }

        // Turns \\server.example.org\printer into \\server\printer, as people connect by either.
        static string WithShortServerName(string path) {
            string[] parts = path.Split('\\');
            IPAddress address;
            if (parts.Length == 4 && !IPAddress.TryParse(parts[2], out address))
                parts[2] = parts[2].Split('.')[0];
            return string.Join(@"\", parts);
        }
    }
}
