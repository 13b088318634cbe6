// Adds printers with Windows' own IPP class driver. Windows chooses such a printer's port, may
// choose its name, and may add it a little later. So the printer is claimed only once it is there.
namespace Wprn {
    using System;
    using System.Linq;

    partial class Printers {
        const string ClassDriver = "Microsoft IPP Class Driver";
        const int SecondsAwaited = 60;

        // From here on, the plan's printer has the port that Windows gave it.
        void FindClassPort(Printer wanted, Record record) {
            if (wanted.IppUrl == "") return;
            Queue own = Owned(record).FirstOrDefault(
                each => IppUrlOf(record, each) == wanted.IppUrl);
            wanted.Port = own == null ? wanted.IppUrl : own.Port;
        }

        static string IppUrlOf(Record record, Queue queue) {
            Claim claim = record.Claims.FirstOrDefault(each => Matches(each, queue));
            return claim == null ? "" : claim.IppUrl;
        }

        void InstallWithClassDriver(Printer wanted, Record record, Queue queue) {
            if (!wanted.IsOffer) {
                queue = queue ?? AddWithClassDriver(wanted, record);
                Describe(queue, wanted, queue.Model);
            }
            record.Driver = record.Version = record.Settings = record.UserSettings = "";
            record.DefaultsBy = record.Note = "";
            record.ClassReason = wanted.ClassReason;
            record.IsDone = true;
        }

        Queue AddWithClassDriver(Printer wanted, Record record) {
            // Windows 10 lacks the driver until it is asked for.
            if (windows.DriverOf(ClassDriver) == null)
                windows.Call("Adding the class driver", "AddClassDriver", ClassDriver);
            // Windows refuses a second printer with the same UUID, as under the server's old URL.
            foreach (Queue old in Owned(record).Where(each => IppUrlOf(record, each) != "")) {
                RememberName(record, old.Name);
                windows.Call("Removing " + old.Name, "RemovePrinter", old.Name);
                present.Remove(old);
            }
            // The printer that has the name steps aside, and stays until the new one exists.
            Queue holder = Named(wanted.Name);
            Record holders = Records.FirstOrDefault(each => Owned(each).Contains(holder));
            if (holders != null) Rename(holder, holders, SpareName(wanted.Name));
            try {
                AskForClassPrinter(wanted, record);
            } catch (Failure) {
                if (holders != null && !Exists(wanted.Name)) Rename(holder, holders, wanted.Name);
                throw;
            }
            FindClassPort(wanted, record);
            store.Log("Added " + wanted.Name + " with the class driver.");
            return QueueOf(wanted);
        }

        void AskForClassPrinter(Printer wanted, Record record) {
            record.Awaited = new Awaited {
                Name = wanted.Name, IppUrl = wanted.IppUrl,
                PortsBefore = present.Select(each => each.Port).ToList()
            };
            store.Save();
            try {
                windows.Call("Adding the printer", "AddIppPrinter", wanted.Name, wanted.IppUrl);
            } catch (Failure failure) {
                record.Awaited = null;
                throw new Failure(failure.Message + " If a user has added this printer already, "
                    + "remove that one. Else check that the PC can open " + wanted.IppUrl);
            }
            for (int second = 0; second < SecondsAwaited; second++) {
                present.AddRange(windows.Printers().Where(each => !Exists(each.Name)).ToList());
                if (ClaimAwaited(record)) return;
                windows.Call("Waiting", "Sleep", "1");
            }
            throw new Failure("Windows has not added the printer yet. The next run looks again.");
        }

        // Returns whether the printer that Windows was asked for has appeared.
        bool ClaimAwaited(Record record) {
            Awaited awaited = record.Awaited;
            if (awaited == null) return false;
            // A user may have added another printer meanwhile, so the name must fit, too.
            Queue queue = present.FirstOrDefault(each => Data.Same(each.Model, ClassDriver)
                && !awaited.PortsBefore.Contains(each.Port)
                && !Records.Any(other => Owned(other).Contains(each))
                && (Data.Same(each.Name, awaited.Name)
                    || each.Name.StartsWith(awaited.Name + " (", StringComparison.Ordinal)));
            if (queue == null) return false;
            record.Claims.Add(
                new Claim { Name = queue.Name, Port = queue.Port, IppUrl = awaited.IppUrl });
            record.Awaited = null;
            store.Save();
            return true;
        }
    }
}
