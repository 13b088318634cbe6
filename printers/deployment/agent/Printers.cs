// Makes a PC's printers match a plan. A claim is saved before the printer that it names can exist,
// so a run may be killed at any point, and the next one carries on.
namespace Wprn {
    using System;
    using System.Collections.Generic;
    using System.Linq;

    partial class Printers {
        public const string Agent = "agent";
        const string FirstScriptsKey = @"HKEY_LOCAL_MACHINE\SOFTWARE\WPRN\Printers";
        const string HttpIsForbidden = "The policy DisableHTTPPrinting (Turn off printing over HTTP) "
            + "is on for this PC. Turn it off, or let the printer print straight to its device.";
        const int FormerNamesKept = 5;

        readonly Windows windows;
        readonly Store store;
        readonly Drivers drivers;
        readonly PrinterDefaults defaults;
        readonly string owner;
        readonly List<Queue> present;

        // Only records of this owner are acted on.
        public Printers(Windows windows, Store store, Drivers drivers, string owner) {
            this.windows = windows;
            this.store = store;
            this.drivers = drivers;
            this.owner = owner;
            defaults = new PrinterDefaults(store, owner == Agent || owner == SelfCheck.Owner);
            present = windows.Printers();
        }

        public IEnumerable<Record> Records { get { return store.State.Records.Where(each => each.Owner == owner).ToList(); } }

        public bool Exists(string name) { return Named(name) != null; }

        public Queue QueueOf(Printer wanted) {
            Record record = Records.FirstOrDefault(each => each.Id == wanted.Id);
            if (record == null) return null;
            return Owned(record).Where(each => Data.Same(each.Port, wanted.Port) && !IsStale(record, each))
                .OrderBy(each => each.Name != wanted.Name).FirstOrDefault();
        }

        public void Apply(Plan plan) {
            Dictionary<Printer, Record> records = plan.Printers.ToDictionary(each => each, RecordOf);
            foreach (Record record in Records) ClaimAwaited(record);
            foreach (Printer wanted in plan.Printers) FindClassPort(wanted, records[wanted]);
            List<Printer> installed = plan.Printers.Where(each => !each.IsOffer && each.Problem == "").ToList();
            foreach (Record record in Records) record.Error = "";
            foreach (Printer wanted in plan.Printers) Try(records[wanted], wanted.Name, () => Install(wanted, records[wanted], plan));
            foreach (Record record in Records) Try(record, "A former printer", () => RemoveOutdated(record, plan));
            foreach (Printer wanted in installed) Try(records[wanted], wanted.Name, () => StepAside(wanted, records[wanted], installed));
            foreach (Printer wanted in installed) Try(records[wanted], wanted.Name, () => TakeName(wanted, records[wanted]));
            // Last of all, because Windows may reset a printer's defaults when it is renamed.
            foreach (Printer wanted in installed) Try(records[wanted], wanted.Name, () => Finish(wanted, records[wanted]));
            foreach (Record record in Records) {
                DropEmptyClaims(record);
                if (record.Claims.Count == 0 && !records.ContainsValue(record)) store.State.Records.Remove(record);
            }
            RemoveUnusedPorts();
            store.Save();
        }

        // Returns whether it is gone.
        public bool Remove(Printer printer) {
            RecordOf(printer);
            Apply(new Plan());
            return !Records.Any();
        }

        // One failing printer does not stop the rest.
        void Try(Record record, string name, Action work) {
            try {
                work();
            } catch (Exception error) {
                if (record.Error == "") record.Error = error.Message;
                store.Log(name + ": " + error.Message);
            }
        }

        Record RecordOf(Printer wanted) {
            Record record = Records.FirstOrDefault(each => each.Id == wanted.Id);
            if (record != null) return record;
            // The agent takes over what a printer's own script has installed.
            record = wanted.IsOffer || owner != Agent ? null : store.State.Records.FirstOrDefault(each => each.Id == wanted.Id);
            if (record == null) {
                store.State.Records.Add(record = new Record { Id = wanted.Id });
                // The scripts of the first release noted only the printer's ID.
                Queue queue = wanted.IsOffer ? null : Named(wanted.Name);
                if (queue != null && wanted.FormerPorts.Contains(queue.Port) && windows.Value(FirstScriptsKey, wanted.Id) != "")
                    record.Claims.Add(new Claim { Name = queue.Name, Port = queue.Port });
            }
            record.Owner = owner;
            return record;
        }

        void Install(Printer wanted, Record record, Plan plan) {
            record.IsDone = false;
            if (wanted.Problem != "") throw new Failure(wanted.Problem);
            Queue queue = QueueOf(wanted);
            if (queue == null && !wanted.IsOffer) RequireNameFree(wanted.Name);
            if (wanted.IppUrl != "") {
                InstallWithClassDriver(wanted, record, queue);
                return;
            }
            Driver driver = plan.Drivers.First(each => each.Id == wanted.Driver);
            try {
                // Windows has one version of a model. A script, which may be old, gives way to the
                // agent's, and to whichever has come since that script last ran.
                record.Version = drivers.Provide(wanted.Model, driver, installed => owner != Agent
                    && ((queue != null && record.Driver == driver.Id) || store.State.Records.Any(each => each.Owner == Agent && each.Driver == installed)));
            } catch (Failure) {
                InstalledDriver kept = windows.DriverOf(wanted.Model);
                record.Version = kept == null ? "" : kept.Named(record.Version);
                if (queue != null) Describe(queue, wanted, queue.Model);
                throw;
            }
            // Another driver may have dropped the defaults.
            if (record.Driver != driver.Id || drivers.HasJustInstalled(wanted.Model)
                || (queue != null && !Data.Same(queue.Model, wanted.Model)))
                PrinterDefaults.Forget(record);
            if (!wanted.IsOffer && (queue == null || defaults.DropsAny(wanted, record))) Add(wanted, record);
            else if (!wanted.IsOffer) Describe(queue, wanted, wanted.Model);
            record.Driver = driver.Id;
            record.ClassReason = "";
            record.IsDone = true;
        }

        void Finish(Printer wanted, Record record) {
            if (wanted.IppUrl != "") return;
            Queue queue = QueueOf(wanted);
            if (queue == null || record.Driver != wanted.Driver) {
                // New defaults wait for their driver, and are not to be reported as set.
                if (record.Settings != wanted.Settings) record.DefaultsBy = "";
                return;
            }
            defaults.Set(queue, wanted, record);
            if (wanted.Host == "" && windows.ForbidsHttpPrinting) throw new Failure(HttpIsForbidden);
        }

        void Add(Printer wanted, Record record) {
            DropEmptyClaims(record);
            // Whatever the record has on this port is being replaced for its defaults.
            foreach (Claim claim in record.Claims) claim.IsStale |= Data.Same(claim.Port, wanted.Port);
            record.Settings = record.UserSettings = "";
            PrinterDefaults.Forget(record);
            // Its predecessor keeps the name until this one exists.
            string name = Exists(wanted.Name) ? SpareName(wanted.Name) : wanted.Name;
            record.Claims.Add(new Claim { Name = name, Port = wanted.Port });
            bool isNewPort = !windows.Call("Listing ports", "Ports").Any(each => Data.Same(each, wanted.Port));
            if (isNewPort && !store.State.Ports.Contains(wanted.Port)) store.State.Ports.Add(wanted.Port);
            store.Save();
            if (isNewPort && wanted.Queue != "") windows.Call("Adding its port", "AddLprPort", wanted.Port, wanted.Host, wanted.Queue);
            else if (isNewPort && wanted.Host != "") windows.Call("Adding its port", "AddPort", wanted.Port, wanted.Host, wanted.PortNumber.ToString());
            try {
                // A port that is a URL comes into being with its printer.
                windows.Call("Adding the printer", "AddPrinter", name, wanted.Model, wanted.Port, wanted.Location, wanted.Comment);
            } catch (Failure failure) {
                if (wanted.Host != "") throw;
                if (windows.ForbidsHttpPrinting) throw new Failure(HttpIsForbidden + " " + failure.Message);
                throw new Failure(failure.Message + " Check that the Windows feature Internet Printing Client is on, and that the PC can open " + wanted.Port);
            }
            Queue queue = new Queue { Name = name, Port = wanted.Port, Model = wanted.Model, Location = wanted.Location, Comment = wanted.Comment };
            present.Add(queue);
            store.Log("Added " + name + ".");
        }

        void Describe(Queue queue, Printer wanted, string model) {
            if (Data.Same(queue.Model, model) && queue.Location == wanted.Location && queue.Comment == wanted.Comment) return;
            store.Save();
            windows.Call("Changing the printer", "SetPrinter", queue.Name, model, wanted.Location, wanted.Comment);
            store.Log("Changed " + queue.Name + ".");
        }

        void RemoveOutdated(Record record, Plan plan) {
            Printer own = plan.Printers.FirstOrDefault(each => each.Id == record.Id && !each.IsOffer);
            if (own == null && plan.IsByProxy) return;
            foreach (Queue queue in Owned(record)) {
                // A printer that is to get its name succeeds it, too.
                Printer successor = own ?? plan.Printers.FirstOrDefault(each => !each.IsOffer && Data.Same(each.Name, queue.Name));
                if (successor != null && (successor.Problem != "" || QueueOf(successor) == null || QueueOf(successor) == queue)) continue;
                if (own != null) RememberName(record, queue.Name);
                store.Save();
                windows.Call("Removing " + queue.Name, "RemovePrinter", queue.Name);
                present.Remove(queue);
                store.Log("Removed " + queue.Name + ".");
            }
        }

        // Two printers may swap names, or one may only change its letter case.
        void StepAside(Printer wanted, Record record, List<Printer> all) {
            Queue queue = QueueOf(wanted);
            if (queue != null && queue.Name != wanted.Name && all.Any(each => Data.Same(each.Name, queue.Name)))
                Rename(queue, record, SpareName(wanted.Name));
        }

        void TakeName(Printer wanted, Record record) {
            Queue queue = QueueOf(wanted);
            if (queue == null || queue.Name == wanted.Name) return;
            bool wasDone = record.IsDone;
            record.IsDone = false;
            if (Exists(wanted.Name)) throw NameIsTaken(wanted.Name);
            Rename(queue, record, wanted.Name);
            record.IsDone = wasDone;
        }

        void Rename(Queue queue, Record record, string name) {
            DropEmptyClaims(record);
            record.Claims.Add(new Claim { Name = name, Port = queue.Port, IppUrl = IppUrlOf(record, queue) });
            PrinterDefaults.Forget(record);
            RememberName(record, queue.Name);
            store.Save();
            windows.Call("Renaming the printer", "RenamePrinter", queue.Name, name);
            store.Log("Renamed " + queue.Name + " to " + name + ".");
            queue.Name = name;
        }

        // It may be the default of a user who is not logged on.
        static void RememberName(Record record, string name) {
            record.FormerNames = new[] { name }.Union(record.FormerNames).Take(FormerNamesKept).ToList();
        }

        void RemoveUnusedPorts() {
            foreach (string port in store.State.Ports.Where(each => !present.Any(queue => Data.Same(queue.Port, each))).ToList()) {
                try {
                    windows.Call("Removing the port " + port, "RemovePort", port);
                    store.State.Ports.Remove(port);
                } catch (Failure failure) {
                    store.Log(failure.Message); // It is busy until its last job has gone.
                }
            }
        }

        void RequireNameFree(string name) {
            Queue holder = Named(name);
            if (holder != null && !Records.Any(record => Owned(record).Contains(holder))) throw NameIsTaken(name);
        }

        static Failure NameIsTaken(string name) {
            return new Failure("This PC has another printer named " + name + ", which was left alone. Rename or remove one of them.");
        }

        string SpareName(string name) {
            return Enumerable.Range(1, present.Count + 1).Select(number => name + " (WPRN " + number + ")").First(each => !Exists(each));
        }

        Queue Named(string name) { return present.FirstOrDefault(each => Data.Same(each.Name, name)); }

        List<Queue> Owned(Record record) { return present.Where(queue => record.Claims.Any(claim => Matches(claim, queue))).ToList(); }

        void DropEmptyClaims(Record record) {
            record.Claims.RemoveAll(claim => !present.Any(queue => Matches(claim, queue)));
        }

        static bool IsStale(Record record, Queue queue) {
            return record.Claims.Any(claim => claim.IsStale && Matches(claim, queue));
        }

        static bool Matches(Claim claim, Queue queue) { return Data.Same(claim.Name, queue.Name) && Data.Same(claim.Port, queue.Port); }
    }
}
