// Sets printing defaults: for the whole PC where Windows allows it, and otherwise for each user.
namespace Wprn {
    using System;
    using System.Collections.Generic;
    using System.Linq;

    class PrinterDefaults {
        // The values of Record.DefaultsBy.
        public const string ByPc = "pc", ByUsers = "users";

        readonly Store store;
        readonly bool hasUserStep;
        // The BIN files that this run has downloaded, by hash.
        readonly Dictionary<string, byte[]> cache = new Dictionary<string, byte[]>();

        // `hasUserStep` is false for a single printer's script, which never runs as each user.
        public PrinterDefaults(Store store, bool hasUserStep) {
            this.store = store;
            this.hasUserStep = hasUserStep;
        }

        // Marks the defaults to be set again, after a change that may have made Windows drop them.
        public static void Invalidate(Record record) {
            record.SettingsTried = "";
            record.DefaultsBy = "";
            record.Stamp = Guid.NewGuid().ToString();
        }

        // Returns whether a default that the agent has set must go back to the driver's own value.
        // Windows has no call for that, so the caller replaces the printer with a new one.
        public bool NeedsReset(Printer wanted, Record record) {
            if (record.Settings == "" || record.Settings == wanted.Settings) return false;
            if (wanted.Settings == "" || record.DefaultNames == null) return true;
            try {
                Settings settings = new Settings(Download(wanted));
                return record.DefaultNames.Except(settings.Names).Any();
            } catch (Failure) {
                return false; // Set tries the download again, and reports the failure.
            }
        }

        // Sets the printer's defaults, unless they are already set.
        public void Set(Queue queue, Printer wanted, Record record) {
            bool isSet = record.Settings == wanted.Settings && record.DefaultsBy != "";
            record.SettingsTried = wanted.Settings;
            if (isSet) return;
            record.DefaultsBy = "";
            record.UserSettings = "";
            record.Note = "";
            if (wanted.Settings == "") return;
            try {
                Apply(queue.Name, Download(wanted), record);
            } catch (Exception error) {
                throw new Failure("The printer is installed, but its printing defaults "
                    + "could not be set. " + error.Message);
            }
        }

        void Apply(string name, byte[] bin, Record record) {
            Settings settings = new Settings(bin);
            // Save first, because a run that is killed below may have set some of the defaults.
            record.Settings = record.SettingsTried;
            record.DefaultNames = settings.Names;
            store.Save();
            string registryError = "";
            try {
                Spooler.SetValues(name, settings);
            } catch (Exception error) {
                registryError = "Setting the printer's registry values failed: " + error.Message;
            }
            string defaultsBy = ByPc;
            try {
                string unsupported = Spooler.SetForThePc(name, settings);
                if (unsupported != "")
                    record.Note = "The driver does not support the chosen " + unsupported + ".";
                store.Log("Set the printing defaults of " + name + ".");
            } catch (Exception error) {
                if (!hasUserStep) throw;
                defaultsBy = ByUsers;
                record.UserSettings = Convert.ToBase64String(bin);
                store.Log("The printing defaults of " + name + " cannot be set for the whole PC, "
                    + "so they will be set for each user. " + error.Message);
            }
            if (registryError != "") throw new Failure(registryError);
            record.DefaultsBy = defaultsBy;
        }

        byte[] Download(Printer wanted) {
            if (!cache.ContainsKey(wanted.Settings))
                cache[wanted.Settings] = Server.DownloadSettings(wanted);
            return cache[wanted.Settings];
        }
    }
}
