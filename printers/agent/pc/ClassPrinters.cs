// Adds printers that use the Microsoft IPP Class Driver. Windows chooses such a printer's port,
// may choose its name, and may add it a little later. So, unlike other printers, it is claimed
// only after it has appeared.
namespace Wprn {
    using System;
    using System.Linq;

    partial class Printers {
        const string ClassDriver = "Microsoft IPP Class Driver";
        const int AddTimeoutSeconds = 60;

        // Sets wanted.Port to the port that Windows chose, so that QueueOf can find the printer.
        void ResolveClassPort(Printer wanted, Record record) {
            if (wanted.IppUrl == "") return;
            Queue own = OwnedQueues(record)
                .FirstOrDefault(each => IppUrlOf(record, each) == wanted.IppUrl);
            wanted.Port = own == null ? wanted.IppUrl : own.Port;
        }

        // Returns the URL from which the queue was added, or "" if it has a vendor's driver.
        static string IppUrlOf(Record record, Queue queue) {
            Claim claim = record.Claims.FirstOrDefault(each => Matches(each, queue));
            return claim == null ? "" : claim.IppUrl;
        }

        void InstallWithClassDriver(Printer wanted, Record record, Queue queue) {
            if (!wanted.IsOffer) {
                if (queue == null) queue = AddWithClassDriver(wanted, record);
                UpdateProperties(queue, wanted, queue.Model);
            }
            record.Driver = "";
            record.Version = "";
            record.Settings = "";
            record.UserSettings = "";
            record.DefaultsBy = "";
            record.Note = "";
            record.ClassReason = wanted.ClassReason;
            record.IsDone = true;
        }

        Queue AddWithClassDriver(Printer wanted, Record record) {
            // Windows 10 installs the class driver only on request.
            if (windows.DriverOf(ClassDriver) == null)
                windows.Call("Adding the IPP class driver", "AddClassDriver", ClassDriver);
            // Windows refuses a second printer with the same UUID. So a printer that was added
            // from the server's former URL must be removed first.
            foreach (Queue old in OwnedQueues(record).Where(each => IppUrlOf(record, each) != ""))
                Retire(old, record, true, false);
            // If one of our printers has the name, rename it, and keep it until the new one exists.
            Queue holder = FindQueue(wanted.Name);
            Record holderRecord = Records
                .FirstOrDefault(each => OwnedQueues(each).Contains(holder));
            if (holderRecord != null) Rename(holder, holderRecord, TemporaryName(wanted.Name));
            try {
                AddAndWait(wanted, record);
            } catch (Failure) {
                if (holderRecord != null && !Exists(wanted.Name))
                    Rename(holder, holderRecord, wanted.Name);
                throw;
            }
            ResolveClassPort(wanted, record);
            store.Log("Added " + wanted.Name + " with the IPP class driver.");
            return QueueOf(wanted);
        }

        // Asks Windows to add the printer, and waits for it. The request is saved first, so that
        // a later run can claim a printer that appears after the timeout.
        void AddAndWait(Printer wanted, Record record) {
            record.Awaited = new Awaited {
                Name = wanted.Name,
                IppUrl = wanted.IppUrl,
                PortsBefore = queues.Select(each => each.Port).ToList()
            };
            store.Save();
            try {
                windows.Call("Adding the printer", "AddIppPrinter", wanted.Name, wanted.IppUrl);
            } catch (Failure failure) {
                record.Awaited = null;
                throw new Failure(failure.Message + " If a user has already added this printer, "
                    + "remove that one. Otherwise check that the PC can open " + wanted.IppUrl);
            }
            for (int second = 0; second < AddTimeoutSeconds; second++) {
                queues.AddRange(windows.Printers().Where(each => !Exists(each.Name)).ToList());
                if (ClaimAwaited(record)) return;
                windows.Call("Waiting for the printer", "Sleep", "1");
            }
            throw new Failure(
                "Windows has not added the printer yet. The agent checks again on its next run.");
        }

        // Claims the printer that Windows was asked to add. Returns false if it has not appeared.
        bool ClaimAwaited(Record record) {
            Awaited awaited = record.Awaited;
            if (awaited == null) return false;
            Queue queue = queues.FirstOrDefault(each => IsAwaited(each, awaited));
            if (queue == null) return false;
            record.Claims.Add(
                new Claim { Name = queue.Name, Port = queue.Port, IppUrl = awaited.IppUrl });
            record.Awaited = null;
            store.Save();
            return true;
        }

        bool IsAwaited(Queue queue, Awaited awaited) {
            if (!Data.SameName(queue.Model, ClassDriver)) return false;
            if (awaited.PortsBefore.Contains(queue.Port)) return false;
            if (IsOwned(queue)) return false;
            // A user may have added another printer meanwhile, so the name must match too.
            // Windows may add a suffix in brackets.
            return Data.SameName(queue.Name, awaited.Name)
                || queue.Name.StartsWith(awaited.Name + " (", StringComparison.Ordinal);
        }
    }
}
