// Installs drivers in two steps. Staging puts the files into Windows' driver store. Installing
// then makes a printer driver from one model of the staged INF.
namespace Wprn {
    using System;
    using System.Collections.Generic;
    using System.IO;
    using System.Linq;

    class Drivers {
        // Exit codes of pnputil, from winerror.h and setupapi.h. The first three mean success.
        const int NoDeviceNeedsIt = 259, RestartRequired = 3010, RestartStarted = 1641;
        static readonly uint[] UnknownPublisherCodes = { 0xE0000242, 0xE0000243 };
        static readonly uint[] BadSignatureCodes = {
            0xE000022F, 0xE000023F, 0xE000024B, 0x800B0100, 0x800B0101, 0x800B0109
        };

        readonly Windows windows;
        readonly Store store;
        readonly string bundleFolder, howToTrust;
        readonly Dictionary<string, Failure> failedThisRun = new Dictionary<string, Failure>();
        readonly HashSet<string> installedThisRun = new HashSet<string>();

        public bool NeedsRestart;
        // If true, a driver that Windows has refused is downloaded again only once a day.
        public bool RetriesRefusedDriversDaily;

        // `bundleFolder` may already hold the downloads, and is "" if there is no such folder.
        // `howToTrust` is the advice to give when Windows does not trust a driver's publisher.
        public Drivers(Windows windows, Store store, string bundleFolder, string howToTrust) {
            this.windows = windows;
            this.store = store;
            this.bundleFolder = bundleFolder;
            this.howToTrust = howToTrust;
        }

        public bool HasJustInstalled(string model) {
            return installedThisRun.Contains(model.ToLowerInvariant());
        }

        // Installs the driver unless Windows has it, and returns the version that Windows then has.
        // If another driver was installed for the model, `shouldKeep` gets its Id and may keep it.
        // `beforeReplacing` is called just before a driver is replaced, and may throw to stop that.
        public string EnsureInstalled(
            string model, Driver driver, Func<string, bool> shouldKeep, Action beforeReplacing
        ) {
            string key = model.ToLowerInvariant();
            InstalledDriver before = windows.DriverOf(model);
            string installedId;
            if (before != null && store.State.DriverOfModel.TryGetValue(key, out installedId)) {
                bool keeps = installedId == driver.Id
                    ? IsUnchanged(key, before, driver)
                    : shouldKeep(installedId);
                if (keeps) return before.DisplayVersion(driver.Version);
            }
            string inf = EnsureStaged(driver);
            if (before != null) beforeReplacing();
            // Forget the old driver first. If this run is killed, Windows may have either version.
            store.State.DriverOfModel.Remove(key);
            store.Save();
            InstalledDriver after = Install(model, inf, driver.Version, before);
            installedThisRun.Add(key);
            store.State.DriverOfModel[key] = driver.Id;
            store.State.VersionOfModel[key] = after.Version;
            store.Save();
            string version = after.DisplayVersion(driver.Version);
            store.Log("Installed the driver " + model + " " + version + ".");
            return version;
        }

        // Returns whether Windows still has the version that the agent installed. Windows Update,
        // or an older agent's failed rollback, may have left another version.
        bool IsUnchanged(string modelKey, InstalledDriver current, Driver driver) {
            string recorded;
            if (store.State.VersionOfModel.TryGetValue(modelKey, out recorded))
                return recorded == current.Version;
            return current.HasVersion(driver.Version);
        }

        // Installs a staged driver, and reads back that Windows really uses it.
        InstalledDriver Install(string model, string inf, string version, InstalledDriver before) {
            bool isReplacement = before != null;
            string errors = "";
            try {
                // Given only the model, Windows would take the newest staged version, and so undo
                // a rollback.
                windows.Call("Installing the driver", "AddDriver", model, inf);
            } catch (Failure failure) {
                if (!isReplacement) throw;
                errors = " " + failure.Message;
            }
            try {
                // Unless it is forced, Windows may copy only the files that are newer than its own.
                if (isReplacement) Spooler.ForceDriver(model, inf);
            } catch (Exception error) {
                errors += " Forcing the installation failed: " + error.Message;
            }
            InstalledDriver after = windows.DriverOf(model);
            if (after == null)
                throw new Failure("Windows does not list the driver after installing it." + errors);
            bool hadNoErrors = errors == "";
            bool hasRightInf = Data.SameName(after.Inf, inf);
            // A repaired driver package may have the same version as the old one. So after an
            // error, only the right INF or a visible change proves that the new files are in use.
            bool hasNewFiles = hadNoErrors
                || hasRightInf
                || after.Inf != before.Inf
                || after.Version != before.Version;
            // A driver may state another version than its INF does. The INF's path then decides.
            bool isRightVersion = after.HasVersion(version) || (hadNoErrors && hasRightInf);
            if (hasNewFiles && isRightVersion) return after;
            throw new Failure("Windows keeps version " + after.Version + " of the driver, "
                + "instead of the new files of version " + version + ". "
                + "Remove the driver from this PC, and the agent will install it again." + errors);
        }

        // Stages the driver unless it is staged, and returns its INF's path in the driver store.
        // A driver that fails is not downloaded again in this run.
        string EnsureStaged(Driver driver) {
            string inf;
            if (store.State.StagedInfs.TryGetValue(driver.Id, out inf) && File.Exists(inf))
                return inf;
            if (failedThisRun.ContainsKey(driver.Id)) throw failedThisRun[driver.Id];
            string refusal;
            if (RetriesRefusedDriversDaily
                && store.State.Refusals.TryGetValue(RefusalKey(driver), out refusal))
                throw new Failure(refusal);
            try {
                store.DeleteWorkFolder();
                inf = Stage(driver);
                store.State.StagedInfs[driver.Id] = inf;
                return inf;
            } catch (Failure failure) {
                failedThisRun[driver.Id] = failure;
                throw;
            } finally {
                store.DeleteWorkFolder();
            }
        }

        // Downloads, verifies, unpacks and stages the driver.
        string Stage(Driver driver) {
            string cabinet = Path.Combine(store.WorkFolder, "driver.cab");
            string files = Path.Combine(store.WorkFolder, "files");
            Directory.CreateDirectory(files);
            bool mayBeBundled = driver.File != "" && bundleFolder != "";
            string bundled = mayBeBundled ? Path.Combine(bundleFolder, driver.File) : "";
            // Verify a private copy, because others may be able to write to the bundle's folder.
            if (File.Exists(bundled)) File.Copy(bundled, cabinet);
            else Server.Download("the driver", driver.Url, cabinet, driver.Size);
            if (Data.HashFile(cabinet) != driver.Sha256) {
                throw new Failure(
                    "The driver download is incomplete or altered, so it was not installed.");
            }
            Expand(cabinet, files);
            if (driver.InnerCabinet != "") Expand(Path.Combine(files, driver.InnerCabinet), files);
            if (driver.IsTrusted && driver.Publisher != "") TrustPublisher(driver);
            string inf = Path.Combine(files, driver.Inf);
            int exitCode = windows.Run("pnputil.exe", "/add-driver", inf);
            CheckExitCode(driver, exitCode);
            return FindInDriverStore(inf);
        }

        void Expand(string cabinet, string folder) {
            int exitCode = windows.Run("expand.exe", cabinet, "-F:*", folder);
            if (exitCode == 0) return;
            throw new Failure(
                "Unpacking the driver failed with code " + exitCode + ". The disk may be full.");
        }

        void TrustPublisher(Driver driver) {
            string certificate = Path.Combine(store.WorkFolder, "publisher.cer");
            File.WriteAllBytes(certificate, Convert.FromBase64String(driver.Publisher));
            // With -f, certutil creates the certificate store, which a new PC lacks.
            int exitCode = windows.Run(
                "certutil.exe", "-f", "-addstore", "TrustedPublisher", certificate);
            if (exitCode != 0)
                throw new Failure("Adding the driver's publisher to Trusted Publishers failed.");
        }

        // The key changes each day, and when the publisher becomes trusted. Either allows a retry.
        static string RefusalKey(Driver driver) {
            return Data.Today() + driver.Id + driver.IsTrusted;
        }

        // Throws if pnputil has refused the driver, and remembers the refusal for the day.
        void CheckExitCode(Driver driver, int exitCode) {
            bool needsRestart = exitCode == RestartRequired || exitCode == RestartStarted;
            NeedsRestart |= needsRestart;
            if (exitCode == 0 || exitCode == NoDeviceNeedsIt || needsRestart) return;
            uint code = unchecked((uint)exitCode);
            string refusal = "Windows refused the driver (pnputil, code 0x" + code.ToString("X")
                + "). " + ExplainRefusal(driver, code);
            store.State.Refusals = store.State.Refusals
                .Where(each => each.Key.StartsWith(Data.Today()))
                .ToDictionary(each => each.Key, each => each.Value);
            store.State.Refusals[RefusalKey(driver)] = refusal;
            throw new Failure(refusal);
        }

        string ExplainRefusal(Driver driver, uint code) {
            if (UnknownPublisherCodes.Contains(code))
                return "This PC does not trust the driver's publisher. " + TrustAdvice(driver);
            if (BadSignatureCodes.Contains(code)) {
                return "The driver's signature is missing or not valid. "
                    + "Get a signed driver package from the vendor.";
            }
            return @"Windows gives its reasons in C:\Windows\INF\setupapi.dev.log.";
        }

        string TrustAdvice(Driver driver) {
            if (driver.CanBeTrusted && !driver.IsTrusted) return howToTrust;
            return "This PC must also trust the publisher's root certificate. "
                + "See the driver package's page in WPRN.";
        }

        // Returns the path of the staged copy of `inf`. Two versions of a driver can have the same
        // INF, but then not the same catalog, so the catalogs are compared too.
        string FindInDriverStore(string inf) {
            string name = Path.GetFileName(inf);
            string source = Path.GetDirectoryName(inf);
            string systemRoot = Environment.GetEnvironmentVariable("SystemRoot");
            string root = Path.Combine(systemRoot, "System32", "DriverStore", "FileRepository");
            string pattern = name.ToLowerInvariant() + "_" + windows.Architecture + "_*";
            foreach (string folder in Directory.GetDirectories(root, pattern)) {
                string staged = FindFile(folder, name);
                if (staged == null || !HasCopyIn(source, staged)) continue;
                string[] catalogs = Directory.GetFiles(folder, "*.cat");
                if (catalogs.All(each => HasCopyIn(source, each))) return staged;
            }
            throw new Failure("Windows accepted the driver, but it is not in the driver store.");
        }

        // Returns whether `folder` holds a file with the same name and content as `path`.
        static bool HasCopyIn(string folder, string path) {
            string copy = FindFile(folder, Path.GetFileName(path));
            return copy != null && Data.HashFile(copy) == Data.HashFile(path);
        }

        // Returns the path of the file with this name, ignoring case, or null.
        static string FindFile(string folder, string name) {
            return Directory.GetFiles(folder)
                .FirstOrDefault(each => Data.SameName(Path.GetFileName(each), name));
        }
    }
}
