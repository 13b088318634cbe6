// The entry points that the PowerShell scripts call. Each returns the script's exit code.
namespace Wprn {
    using System;
    using System.Linq;
    using System.Text;

    public static class Program {
        const int RestartRequired = 3010;

        // Runs one task of the agent. `folder` is the agent's folder on this PC, and `source` is
        // the folder of the running script.
        public static int Agent(Host host, string task, string folder, string source) {
            Windows windows = new Windows(host);
            return CatchErrors(windows, () => {
                if (task == "user") return new UserStep(windows).Run(folder);
                using (Store store = new Store(windows, folder)) {
                    if (task == "machine") {
                        Site site = Setup.ReadSite(store.PrivateFolder);
                        return new MachineStep(windows, store, site).Run();
                    }
                    if (task == "check") return new SelfCheck(windows, store).Run();
                    if (task == "uninstall") return Setup.Uninstall(windows, store);
                    Setup.Install(windows, store, source);
                    return 0;
                }
            });
        }

        // Installs, detects or uninstalls one printer, for that printer's own script.
        // `plans` holds a plan for each architecture, as JSON.
        public static int Single(
            Host host, string task, string folder, string source, string[] plans,
            bool trustsPublisher
        ) {
            Windows windows = new Windows(host);
            return CatchErrors(windows, () => {
                Plan[] all = plans
                    .Select(json => Data.FromJson<Plan>(Encoding.UTF8.GetBytes(json)))
                    .ToArray();
                Plan plan = all.FirstOrDefault(each => each.Architecture == windows.Architecture);
                Printer printer = all[0].Printers[0];
                using (Store store = new Store(windows, folder)) {
                    if (IsManagedByAgent(store, printer)) {
                        windows.WriteLine("The WPRN agent manages this printer.");
                        return 0;
                    }
                    if (plan == null && task != "uninstall") {
                        throw new Failure(
                            "This printer has no driver for " + windows.Processor + " PCs.");
                    }
                    const string howToTrust = "If you trust the publisher, add -TrustPublisher.";
                    Drivers drivers = new Drivers(windows, store, source, howToTrust);
                    Printers printers = new Printers(windows, store, drivers, printer.Id);
                    if (task == "detect") return IsInstalled(printers, plan) ? 0 : 1;
                    if (task == "uninstall") return printers.Remove(printer) ? 0 : 1;
                    plan.Drivers[0].IsTrusted |= trustsPublisher;
                    printers.Apply(plan);
                    if (!printers.Records.First().IsDone) return 1;
                    windows.WriteLine(plan.Printers[0].Name + " is installed.");
                    return drivers.NeedsRestart ? RestartRequired : 0;
                }
            });
        }

        static bool IsManagedByAgent(Store store, Printer printer) {
            return store.State.Records.Any(each => each.Id == printer.Id
                && each.Owner == Printers.AgentOwner
                && each.Claims.Count > 0);
        }

        static bool IsInstalled(Printers printers, Plan plan) {
            Printer wanted = plan.Printers[0];
            Queue queue = printers.QueueOf(wanted);
            Record record = printers.Records.FirstOrDefault();
            return queue != null
                && !printers.OldQueuesOf(wanted).Any()
                && queue.Name == wanted.Name
                && queue.Location == wanted.Location
                && queue.Comment == wanted.Comment
                && Data.SameName(queue.Model, wanted.Model)
                && record.Driver == wanted.Driver
                && record.SettingsTried == wanted.Settings;
        }

        // Returns the exit code of `work`. If `work` throws, prints the error and returns 1.
        static int CatchErrors(Windows windows, Func<int> work) {
            try {
                return work();
            } catch (UnauthorizedAccessException error) {
                windows.WriteLine(error.Message + " Run this script as an administrator.");
            } catch (Exception error) {
                windows.WriteLine(error.Message);
            }
            return 1;
        }
    }
}
