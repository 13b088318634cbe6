// Puts drivers into Windows' driver store, and makes printer drivers of their models.
namespace Wprn {
    using System;
    using System.Collections.Generic;
    using System.IO;
    using System.Linq;

    class Drivers {
        const int NoDeviceNeedsIt = 259, RestartIsDue = 3010, RestartHasBegun = 1641;
        // From setupapi.h and winerror.h.
        static readonly uint[] PublisherUnknown = { 0xE0000242, 0xE0000243 };
        static readonly uint[] BadSignature = { 0xE000022F, 0xE000023F, 0xE000024B, 0x800B0100, 0x800B0101, 0x800B0109 };

        readonly Windows windows;
        readonly Store store;
        readonly string bundle, howToTrust;
        readonly Dictionary<string, Failure> failed = new Dictionary<string, Failure>();

        readonly HashSet<string> installed = new HashSet<string>();

        public bool NeedsRestart;
        // A driver that Windows has refused is then downloaded again only once a day.
        public bool IsPatient;

        // `bundle` is a folder that may hold the downloads.
        public Drivers(Windows windows, Store store, string bundle, string howToTrust) {
            this.windows = windows;
            this.store = store;
            this.bundle = bundle;
            this.howToTrust = howToTrust;
        }

        public bool HasJustInstalled(string model) { return installed.Contains(model.ToLowerInvariant()); }

        // Returns the version that Windows then has.
        // `mayStay` tells whether another version that Windows has, by its Id, is to be kept.
        public string Provide(string model, Driver driver, Func<string, bool> mayStay) {
            string key = model.ToLowerInvariant(), known, seen;
            InstalledDriver before = windows.DriverOf(model);
            if (before != null && store.State.DriverOfModel.TryGetValue(key, out known)) {
                // Windows Update, or an earlier agent's failed rollback, may have left another version.
                bool isAsLeft = store.State.VersionOfModel.TryGetValue(key, out seen)
                    ? seen == before.Version : before.Is(driver.Version);
                if (known == driver.Id ? isAsLeft : mayStay(known)) return before.Named(driver.Version);
            }
            string inf = Staged(driver);
            // Should this run be killed, which version Windows has is no longer known.
            store.State.DriverOfModel.Remove(key);
            store.Save();
            InstalledDriver after = Install(model, inf, driver.Version, before);
            installed.Add(key);
            store.State.DriverOfModel[key] = driver.Id;
            store.State.VersionOfModel[key] = after.Version;
            store.Save();
            store.Log("Installed the driver " + model + " " + after.Named(driver.Version) + ".");
            return after.Named(driver.Version);
        }

        InstalledDriver Install(string model, string inf, string version, InstalledDriver before) {
            bool isReplacement = before != null;
            string refusal = "";
            try {
                // By name alone, Windows would take the newest staged version, and so undo a rollback.
                windows.Call("Installing the driver", "AddDriver", model, inf);
            } catch (Failure failure) {
                if (!isReplacement) throw;
                refusal = " " + failure.Message;
            }
            try {
                // Unless it is forced, Windows may copy only the files that are newer than its own.
                if (isReplacement) Spooler.ForceDriver(model, inf);
            } catch (Exception error) {
                refusal += " Forcing the install failed: " + error.Message;
            }
            InstalledDriver after = windows.DriverOf(model);
            if (after == null) throw new Failure("Windows does not list the driver." + refusal);
            // A repaired package may have the same version. After a refusal, only a change proves it in.
            bool isRightInf = Data.Same(after.Inf, inf);
            bool isIn = refusal == "" || isRightInf || after.Inf != before.Inf || after.Version != before.Version;
            // A driver may state another version than its INF does. Windows then names the right INF.
            if (isIn && (after.Is(version) || (refusal == "" && isRightInf))) return after;
            throw new Failure("Windows keeps version " + after.Version + " of the driver, instead of the new "
                + "files of " + version + ". Remove the driver on this PC, and the agent installs it anew." + refusal);
        }

        // Its INF's path in the driver store. One that fails is not downloaded again in this run.
        string Staged(Driver driver) {
            string inf;
            if (store.State.StagedInfs.TryGetValue(driver.Id, out inf) && File.Exists(inf)) return inf;
            if (failed.ContainsKey(driver.Id)) throw failed[driver.Id];
            string refusal;
            if (IsPatient && store.State.Refusals.TryGetValue(Attempt(driver), out refusal)) throw new Failure(refusal);
            try {
                store.EmptyWork();
                return store.State.StagedInfs[driver.Id] = Stage(driver);
            } catch (Failure failure) {
                throw failed[driver.Id] = failure;
            } finally {
                store.EmptyWork();
            }
        }

        string Stage(Driver driver) {
            string cabinet = Path.Combine(store.Work, "driver.cab"), files = Path.Combine(store.Work, "files");
            Directory.CreateDirectory(files);
            // A copy is checked, because others may be able to write where the bundle lies.
            string bundled = driver.File == "" || bundle == "" ? "" : Path.Combine(bundle, driver.File);
            if (File.Exists(bundled)) File.Copy(bundled, cabinet);
            else Server.Download("the driver", driver.Url, cabinet, driver.Size);
            if (Data.HashFile(cabinet) != driver.Sha256)
                throw new Failure("The driver was cut off or changed on its way, so it was not installed.");
            Expand(cabinet, files);
            if (driver.InnerCabinet != "") Expand(Path.Combine(files, driver.InnerCabinet), files);
            if (driver.IsTrusted && driver.Publisher != "") {
                string certificate = Path.Combine(store.Work, "publisher.cer");
                File.WriteAllBytes(certificate, Convert.FromBase64String(driver.Publisher));
                // With -f it makes the store, which a new PC lacks.
                if (windows.Run("certutil.exe", "-f", "-addstore", "TrustedPublisher", certificate) != 0)
                    throw new Failure("Trusting the driver's publisher failed.");
            }
            string inf = Path.Combine(files, driver.Inf);
            Judge(driver, windows.Run("pnputil.exe", "/add-driver", inf));
            return InDriverStore(inf);
        }

        void Expand(string cabinet, string folder) {
            int code = windows.Run("expand.exe", cabinet, "-F:*", folder);
            if (code != 0) throw new Failure("Unpacking the driver failed with code " + code + ". The disk may be full.");
        }

        static string Attempt(Driver driver) { return Data.Day(0) + driver.Id + driver.IsTrusted; }

        void Judge(Driver driver, int code) {
            NeedsRestart |= code == RestartIsDue || code == RestartHasBegun;
            if (code == 0 || code == NoDeviceNeedsIt || code == RestartIsDue || code == RestartHasBegun) return;
            uint number = unchecked((uint)code);
            string cause = PublisherUnknown.Contains(number) ? "This PC does not trust its publisher. " + TrustAdvice(driver)
                : BadSignature.Contains(number) ? "Its signature is missing or not valid. Get a signed package from the vendor."
                : @"Windows gives its reasons in C:\Windows\INF\setupapi.dev.log.";
            string refusal = "Windows refused the driver (pnputil, code 0x" + number.ToString("X") + "). " + cause;
            store.State.Refusals = store.State.Refusals.Where(each => each.Key.StartsWith(Data.Day(0))).ToDictionary(each => each.Key, each => each.Value);
            throw new Failure(store.State.Refusals[Attempt(driver)] = refusal);
        }

        string TrustAdvice(Driver driver) {
            if (driver.CanBeTrusted && !driver.IsTrusted) return howToTrust;
            return "This PC must also trust the root of its certificate. See the package's page in WPRN.";
        }

        // Two versions can have the same INF, but then not the same catalog.
        string InDriverStore(string inf) {
            string name = Path.GetFileName(inf), source = Path.GetDirectoryName(inf);
            string repository = Path.Combine(Environment.GetEnvironmentVariable("SystemRoot"), "System32", "DriverStore", "FileRepository");
            foreach (string folder in Directory.GetDirectories(repository, name.ToLowerInvariant() + "_" + windows.Architecture + "_*")) {
                Func<string, bool> isSame = path => {
                    string ours = Directory.GetFiles(source).FirstOrDefault(each => Data.Same(Path.GetFileName(each), Path.GetFileName(path)));
                    return ours != null && Data.HashFile(ours) == Data.HashFile(path);
                };
                string staged = Directory.GetFiles(folder).FirstOrDefault(each => Data.Same(Path.GetFileName(each), name));
                if (staged != null && isSame(staged) && Directory.GetFiles(folder, "*.cat").All(isSame)) return staged;
            }
            throw new Failure("Windows took the driver, but it is not in the driver store.");
        }
    }
}
