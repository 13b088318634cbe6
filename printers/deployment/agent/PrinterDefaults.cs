// Gives printers their defaults: for the whole PC where Windows allows it, and else for each user.
namespace Wprn {
    using System;
    using System.Collections.Generic;
    using System.Linq;

    class PrinterDefaults {
        public const string ByPc = "pc", ByUsers = "users";

        readonly Store store;
        readonly bool hasUsersStep;
        readonly Dictionary<string, byte[]> downloads = new Dictionary<string, byte[]>();

        public PrinterDefaults(Store store, bool hasUsersStep) {
            this.store = store;
            this.hasUsersStep = hasUsersStep;
        }

        // Windows may have dropped the defaults, so they are to be set again.
        public static void Forget(Record record) {
            record.SettingsTried = record.DefaultsBy = "";
            record.Stamp = Guid.NewGuid().ToString();
        }

        // Returns whether a default that was set is now to be the driver's own again.
        // Windows has no call for that, so the printer must be made anew.
        public bool DropsAny(Printer wanted, Record record) {
            if (record.Settings == "" || record.Settings == wanted.Settings) return false;
            if (wanted.Settings == "" || record.DefaultNames == null) return true;
            try {
                return record.DefaultNames.Except(new Settings(Download(wanted)).Names).Any();
            } catch (Failure) {
                return false; // Set reports it.
            }
        }

        public void Set(Queue queue, Printer wanted, Record record) {
            bool isSet = record.Settings == wanted.Settings && record.DefaultsBy != "";
            record.SettingsTried = wanted.Settings;
            if (isSet) return;
            record.DefaultsBy = record.UserSettings = record.Note = "";
            if (wanted.Settings == "") return;
            try {
                Apply(queue.Name, Download(wanted), record);
            } catch (Exception error) {
                throw new Failure("It is installed, but its defaults could not be set. " + error.Message);
            }
        }

        void Apply(string name, byte[] bin, Record record) {
            Settings settings = new Settings(bin);
            // Saved first, because a run that is killed below may have set some of them.
            record.Settings = record.SettingsTried;
            record.DefaultNames = settings.Names;
            store.Save();
            string by = ByPc, valuesFailure = "";
            try {
                Spooler.SetValues(name, settings);
            } catch (Exception error) {
                valuesFailure = "Setting its registry values failed: " + error.Message;
            }
            try {
                string unknown = Spooler.SetForThePc(name, settings);
                if (unknown != "") record.Note = "The driver does not offer the chosen " + unknown + ".";
                store.Log("Set the defaults of " + name + ".");
            } catch (Exception error) {
                if (!hasUsersStep) throw;
                by = ByUsers;
                record.UserSettings = Convert.ToBase64String(bin);
                store.Log(name + " takes no defaults for the PC, so each user gets them. " + error.Message);
            }
            if (valuesFailure != "") throw new Failure(valuesFailure);
            record.DefaultsBy = by;
        }

        byte[] Download(Printer wanted) {
            if (!downloads.ContainsKey(wanted.Settings)) downloads[wanted.Settings] = Server.Settings(wanted);
            return downloads[wanted.Settings];
        }
    }
}
