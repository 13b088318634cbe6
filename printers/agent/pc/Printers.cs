// Makes a PC's printers match a plan. Three types describe a printer here:
//
//     Printer   what the server wants
//     Queue     what Windows has
//     Record    what the agent has done, with a Claim on each queue that is ours
//
// A claim is saved before its queue is added or renamed. So a run may be killed at any point, and
// the next run still knows its own queues. Queues without a claim are never changed.
namespace Wprn {
    using System;
    using System.Collections.Generic;
    using System.Linq;

    partial class Printers {
        public const string AgentOwner = "agent";
        const string FirstReleaseKey = @"HKEY_LOCAL_MACHINE\SOFTWARE\WPRN\Printers";
        const string HttpIsForbidden =
            "The policy \"Turn off printing over HTTP\" (DisableHTTPPrinting) is on for this PC. "
            + "Turn the policy off, or use direct printing for this printer.";
        const int MaxFormerNames = 5;

        readonly Windows windows;
        readonly Store store;
        readonly Drivers drivers;
        readonly PrinterDefaults defaults;
        readonly Waits waits;
        readonly WaitingJobs jobs;
        readonly string owner;
        // Every printer on this PC. The list is read once, and kept up as queues come and go.
        readonly List<Queue> queues;

        // The instance acts only on the records of `owner`: see Record.Owner.
        public Printers(Windows windows, Store store, Drivers drivers, string owner) {
            this.windows = windows;
            this.store = store;
            this.drivers = drivers;
            this.owner = owner;
            bool hasUserStep = owner == AgentOwner || owner == SelfCheck.Owner;
            defaults = new PrinterDefaults(store, hasUserStep);
            if (!store.State.Waits.TryGetValue(owner, out waits))
                store.State.Waits[owner] = waits = new Waits();
            jobs = new WaitingJobs(windows, waits, loss => {
                store.Save();
                store.Log(loss);
            });
            queues = windows.Printers();
        }

        // Returns a copy of the list, so that a loop over it may remove records.
        public IEnumerable<Record> Records {
            get { return store.State.Records.Where(each => each.Owner == owner).ToList(); }
        }

        // The recent changes that may have lost jobs.
        public IEnumerable<string> Losses { get { return waits.Losses; } }

        public bool Exists(string name) { return FindQueue(name) != null; }

        // Returns our queue on the printer's port, or null. One with the right name is preferred.
        public Queue QueueOf(Printer wanted) {
            Record record = Records.FirstOrDefault(each => each.Id == wanted.Id);
            if (record == null) return null;
            return OwnedQueues(record)
                .Where(each => Data.SameName(each.Port, wanted.Port) && !IsStale(record, each))
                .OrderBy(each => each.Name != wanted.Name)
                .FirstOrDefault();
        }

        // Returns the names of the printer's old queues, which stay while jobs wait for them.
        public IEnumerable<string> OldQueuesOf(Printer wanted) {
            Queue current = QueueOf(wanted);
            return Records
                .Where(each => each.Id == wanted.Id)
                .SelectMany(each => OwnedQueues(each))
                .Where(each => each != current)
                .Select(each => each.Name);
        }

        // Adds, changes, renames and removes queues. New queues are added before old ones are
        // removed, so that a failure leaves the old ones in place.
        public void Apply(Plan plan) {
            Dictionary<Printer, Record> records =
                plan.Printers.ToDictionary(each => each, FindOrAddRecord);
            foreach (Record record in Records) ClaimAwaited(record);
            foreach (Printer wanted in plan.Printers) ResolveClassPort(wanted, records[wanted]);
            List<Printer> required = plan.Printers
                .Where(each => !each.IsOffer && each.Problem == "")
                .ToList();
            foreach (Record record in Records) record.Error = "";

            TryEach(plan.Printers, records, (wanted, record) => Install(wanted, record, plan));
            foreach (Record record in Records) RemoveOutdated(record, plan);
            TryEach(required, records, (wanted, record) => FreeName(wanted, record, required));
            TryEach(required, records, TakeName);
            // Defaults come last, because Windows may reset them when a printer is renamed.
            TryEach(required, records, SetDefaultsAndCheckPolicy);

            foreach (Record record in Records) {
                DropUnusedClaims(record);
                if (record.Claims.Count == 0 && !records.ContainsValue(record))
                    store.State.Records.Remove(record);
            }
            RemoveUnusedPorts();
            jobs.Finish();
            store.Save();
        }

        // Removes the one printer of a single printer's script. Returns whether it is gone.
        public bool Remove(Printer printer) {
            FindOrAddRecord(printer); // This claims a queue from the first release's script.
            Apply(new Plan());
            return !Records.Any();
        }

        void TryEach(
            List<Printer> printers, Dictionary<Printer, Record> records,
            Action<Printer, Record> step
        ) {
            foreach (Printer wanted in printers) {
                Record record = records[wanted];
                Try(record, wanted.Name, () => step(wanted, record));
            }
        }

        // Runs `work` and logs its error, so that one failing printer does not stop the rest.
        // The record keeps the first error of the run.
        void Try(Record record, string logPrefix, Action work) {
            try {
                work();
            } catch (Exception error) {
                if (record.Error == "") record.Error = error.Message;
                store.Log(logPrefix + ": " + error.Message);
            }
        }

        Record FindOrAddRecord(Printer wanted) {
            Record record = Records.FirstOrDefault(each => each.Id == wanted.Id);
            if (record != null) return record;
            // The agent takes over a printer that the printer's own script has installed.
            if (owner == AgentOwner && !wanted.IsOffer)
                record = store.State.Records.FirstOrDefault(each => each.Id == wanted.Id);
            if (record == null) {
                record = new Record { Id = wanted.Id };
                store.State.Records.Add(record);
                if (!wanted.IsOffer) ClaimFirstReleaseQueue(wanted, record);
            }
            record.Owner = owner;
            return record;
        }

        // Claims the queue if the first release's script installed it. That script wrote no claim,
        // but only the printer's ID to the registry.
        void ClaimFirstReleaseQueue(Printer wanted, Record record) {
            Queue queue = FindQueue(wanted.Name);
            if (queue == null || !wanted.FormerPorts.Contains(queue.Port)) return;
            if (windows.ReadValue(FirstReleaseKey, wanted.Id) == "") return;
            record.Claims.Add(new Claim { Name = queue.Name, Port = queue.Port });
        }

        // Installs the driver. Unless the printer is optional, also adds or updates its queue.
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
            string version;
            try {
                version = drivers.EnsureInstalled(
                    wanted.Model, driver, id => ShouldKeepDriver(id, driver, record, queue),
                    () => WaitBeforeReplacingDriver(wanted.Model));
            } catch (Failure) {
                InstalledDriver kept = windows.DriverOf(wanted.Model);
                record.Version = kept == null ? "" : kept.DisplayVersion(record.Version);
                if (queue != null) UpdateProperties(queue, wanted, queue.Model);
                throw;
            }
            bool needsQueue =
                !wanted.IsOffer && (queue == null || defaults.NeedsReset(wanted, record));
            bool modelChanges = queue != null && !Data.SameName(queue.Model, wanted.Model);
            if (modelChanges && !needsQueue && !wanted.IsOffer)
                jobs.WaitBefore("Changing the driver of " + queue.Name, queue.Name);
            record.Version = version;
            // A change of driver may make Windows drop the defaults.
            bool driverChanges = modelChanges
                || record.Driver != driver.Id
                || drivers.HasJustInstalled(wanted.Model);
            if (driverChanges) PrinterDefaults.Invalidate(record);
            if (!wanted.IsOffer) {
                if (needsQueue) AddQueue(wanted, record);
                else UpdateProperties(queue, wanted, wanted.Model);
            }
            record.Driver = driver.Id;
            record.ClassReason = "";
            record.IsDone = true;
        }

        // Windows has one version of a model, so this affects printers that are not ours too.
        void WaitBeforeReplacingDriver(string model) {
            IEnumerable<Queue> affected = queues.Where(each => Data.SameName(each.Model, model));
            jobs.WaitBefore(
                "Replacing the driver " + model, affected.Select(each => each.Name).ToArray());
        }

        // Returns whether to keep the installed driver instead of the plan's, as Windows has only
        // one version of a model. A single printer's script may be old. So it keeps a driver that
        // was installed after the script last ran, or that one of the agent's printers uses.
        bool ShouldKeepDriver(string installedId, Driver planned, Record record, Queue queue) {
            if (owner == AgentOwner) return false;
            bool hasRunBefore = queue != null && record.Driver == planned.Id;
            if (hasRunBefore) return true;
            return store.State.Records
                .Any(each => each.Owner == AgentOwner && each.Driver == installedId);
        }

        void SetDefaultsAndCheckPolicy(Printer wanted, Record record) {
            if (wanted.IppUrl != "") return;
            Queue queue = QueueOf(wanted);
            bool hasDriver = queue != null
                && record.Driver == wanted.Driver
                && Data.SameName(queue.Model, wanted.Model);
            if (!hasDriver) {
                // New defaults wait for the new driver, and must not be reported as set.
                if (record.Settings != wanted.Settings) record.DefaultsBy = "";
                return;
            }
            defaults.Set(queue, wanted, record);
            if (wanted.Host == "" && windows.ForbidsHttpPrinting)
                throw new Failure(HttpIsForbidden);
        }

        void AddQueue(Printer wanted, Record record) {
            DropUnusedClaims(record);
            // If we have a queue on this port already, it is being replaced to reset its defaults.
            foreach (Claim claim in record.Claims) {
                if (Data.SameName(claim.Port, wanted.Port)) claim.IsStale = true;
            }
            record.Settings = "";
            record.UserSettings = "";
            PrinterDefaults.Invalidate(record);
            // The old queue keeps the name until the new queue exists.
            string name = Exists(wanted.Name) ? TemporaryName(wanted.Name) : wanted.Name;
            record.Claims.Add(new Claim { Name = name, Port = wanted.Port });
            string[] ports = windows.Call("Listing ports", "Ports");
            bool isNewPort = !ports.Any(each => Data.SameName(each, wanted.Port));
            if (isNewPort && !store.State.Ports.Contains(wanted.Port))
                store.State.Ports.Add(wanted.Port);
            store.Save();
            if (isNewPort) AddPort(wanted);
            try {
                windows.Call("Adding the printer", "AddPrinter",
                    name, wanted.Model, wanted.Port, wanted.Location, wanted.Comment);
            } catch (Failure failure) {
                if (wanted.Host != "") throw;
                if (windows.ForbidsHttpPrinting)
                    throw new Failure(HttpIsForbidden + " " + failure.Message);
                throw new Failure(failure.Message + " Check that the Windows feature Internet "
                    + "Printing Client is on, and that the PC can open " + wanted.Port);
            }
            queues.Add(new Queue {
                Name = name,
                Port = wanted.Port,
                Model = wanted.Model,
                Location = wanted.Location,
                Comment = wanted.Comment
            });
            store.Log("Added " + name + ".");
        }

        // Adds an LPR or a TCP/IP port. Windows adds a URL's port itself, with the printer.
        void AddPort(Printer wanted) {
            const string step = "Adding the printer's port";
            if (wanted.Queue != "") {
                windows.Call(step, "AddLprPort", wanted.Port, wanted.Host, wanted.Queue);
            } else if (wanted.Host != "") {
                string number = wanted.PortNumber.ToString();
                windows.Call(step, "AddPort", wanted.Port, wanted.Host, number);
            }
        }

        // Sets the queue's driver, location and comment, if any of them differs.
        void UpdateProperties(Queue queue, Printer wanted, string model) {
            bool isUpToDate = Data.SameName(queue.Model, model)
                && queue.Location == wanted.Location
                && queue.Comment == wanted.Comment;
            if (isUpToDate) return;
            store.Save();
            windows.Call("Changing the printer", "SetPrinter",
                queue.Name, model, wanted.Location, wanted.Comment);
            queue.Model = model;
            store.Log("Changed " + queue.Name + ".");
        }

        // Removes the record's queues that are no longer assigned, or that have been replaced.
        void RemoveOutdated(Record record, Plan plan) {
            IEnumerable<Printer> assigned = plan.Printers.Where(each => !each.IsOffer);
            Printer own = assigned.FirstOrDefault(each => each.Id == record.Id);
            if (own == null && plan.IsByProxy) return;
            foreach (Queue queue in OwnedQueues(record)) {
                // Another printer that is to get this queue's name also counts as its successor.
                Printer successor =
                    own ?? assigned.FirstOrDefault(each => Data.SameName(each.Name, queue.Name));
                if (successor != null && !HasReplaced(successor, queue)) continue;
                bool isNameNeeded = assigned.Any(each => Data.SameName(each.Name, queue.Name));
                Try(record, queue.Name, () => Retire(queue, record, own != null, isNameNeeded));
            }
        }

        // Removes the queue, unless jobs wait for it. A queue that stays gives up a name that is
        // needed, so that new jobs go to its successor, and the old queue can run empty.
        void Retire(Queue queue, Record record, bool isReplaced, bool isNameNeeded) {
            if (isNameNeeded && jobs.Wait(queue.Name) != "")
                Rename(queue, record, TemporaryName(queue.Name));
            try {
                jobs.WaitBefore("Removing " + queue.Name, queue.Name);
            } catch (Failure) {
                record.IsDone = false;
                throw;
            }
            if (isReplaced) RememberName(record, queue.Name);
            store.Save();
            windows.Call("Removing " + queue.Name, "RemovePrinter", queue.Name);
            queues.Remove(queue);
            store.Log("Removed " + queue.Name + ".");
        }

        // Returns whether the successor is installed, on a queue other than the old one.
        bool HasReplaced(Printer successor, Queue old) {
            if (successor.Problem != "") return false;
            Queue queue = QueueOf(successor);
            return queue != null && queue != old;
        }

        // Gives the queue a temporary name if its present name is needed. That happens when two
        // printers swap names, or when only the case of a name changes.
        void FreeName(Printer wanted, Record record, List<Printer> all) {
            Queue queue = QueueOf(wanted);
            if (queue == null || queue.Name == wanted.Name) return;
            if (all.Any(each => Data.SameName(each.Name, queue.Name)))
                Rename(queue, record, TemporaryName(wanted.Name));
        }

        // Gives the queue its final name. If that fails, the record does not count as done.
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
            DropUnusedClaims(record);
            record.Claims.Add(new Claim {
                Name = name,
                Port = queue.Port,
                IppUrl = IppUrlOf(record, queue),
                IsStale = IsStale(record, queue)
            });
            PrinterDefaults.Invalidate(record);
            RememberName(record, queue.Name);
            store.Save();
            windows.Call("Renaming the printer", "RenamePrinter", queue.Name, name);
            store.Log("Renamed " + queue.Name + " to " + name + ".");
            queue.Name = name;
        }

        // Keeps a former name, which may still be the default printer of a user who is logged off.
        static void RememberName(Record record, string name) {
            record.FormerNames = new[] { name }
                .Union(record.FormerNames)
                .Take(MaxFormerNames)
                .ToList();
        }

        void RemoveUnusedPorts() {
            List<string> unused = store.State.Ports
                .Where(port => !queues.Any(queue => Data.SameName(queue.Port, port)))
                .ToList();
            foreach (string port in unused) {
                try {
                    windows.Call("Removing the port " + port, "RemovePort", port);
                    store.State.Ports.Remove(port);
                } catch (Failure failure) {
                    // A port is busy until its last job has gone. The next run tries again.
                    store.Log(failure.Message);
                }
            }
        }

        // Throws if a printer that is not ours has the name.
        void RequireNameFree(string name) {
            Queue holder = FindQueue(name);
            if (holder != null && !IsOwned(holder)) throw NameIsTaken(name);
        }

        static Failure NameIsTaken(string name) {
            return new Failure("This PC has another printer named " + name
                + ", which was left alone. Rename or remove one of the two.");
        }

        string TemporaryName(string name) {
            return Enumerable.Range(1, queues.Count + 1)
                .Select(number => name + " (WPRN " + number + ")")
                .First(each => !Exists(each));
        }

        Queue FindQueue(string name) {
            return queues.FirstOrDefault(each => Data.SameName(each.Name, name));
        }

        List<Queue> OwnedQueues(Record record) {
            return queues
                .Where(queue => record.Claims.Any(claim => Matches(claim, queue)))
                .ToList();
        }

        bool IsOwned(Queue queue) {
            return Records.Any(record => OwnedQueues(record).Contains(queue));
        }

        // Drops the claims that match no queue.
        void DropUnusedClaims(Record record) {
            record.Claims.RemoveAll(claim => !queues.Any(queue => Matches(claim, queue)));
        }

        static bool IsStale(Record record, Queue queue) {
            return record.Claims.Any(claim => claim.IsStale && Matches(claim, queue));
        }

        static bool Matches(Claim claim, Queue queue) {
            return Data.SameName(claim.Name, queue.Name) && Data.SameName(claim.Port, queue.Port);
        }
    }
}
