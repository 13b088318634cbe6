// Where every script comes in. Each method returns the script's exit code.
namespace Wprn {
    using System;
    using System.Linq;
    using System.Text;

    public static class Program {
        const int RestartIsDue = 3010;

        // `folder` is the agent's own on this PC, and `source` is where the running script lies.
        public static int Agent(Host host, string task, string folder, string source) {
            Windows windows = new Windows(host);
            return Saying(windows, () => {
                if (task == "user") return new UserStep(windows).Run(folder);
                using (Store store = new Store(windows, folder)) {
                    if (task == "machine") return new MachineStep(windows, store, Setup.SiteIn(store.Private)).Run();
                    if (task == "check") return new SelfCheck(windows, store).Run();
                    if (task == "uninstall") return Setup.Uninstall(windows, store);
                    Setup.Install(windows, store, source);
                    return 0;
                }
            });
        }

        // A single printer's script. It brings a plan for each architecture, as JSON.
        public static int Single(Host host, string task, string folder, string source, string[] plans, bool trustsPublisher) {
            Windows windows = new Windows(host);
            return Saying(windows, () => {
                Plan[] all = plans.Select(json => Data.Read<Plan>(Encoding.UTF8.GetBytes(json))).ToArray();
                Plan plan = all.FirstOrDefault(each => each.Architecture == windows.Architecture);
                string id = all[0].Printers[0].Id;
                using (Store store = new Store(windows, folder)) {
                    if (store.State.Records.Any(each => each.Id == id && each.Owner == Printers.Agent && each.Claims.Count > 0)) {
                        windows.Say("The agent looks after this printer.");
                        return 0;
                    }
                    if (plan == null && task != "uninstall") throw new Failure("This printer has no driver for " + windows.Architecture + " PCs.");
                    Drivers drivers = new Drivers(windows, store, source, "If you trust it, add -TrustPublisher.");
                    Printers printers = new Printers(windows, store, drivers, id);
                    if (task == "detect") return IsInstalled(printers, plan) ? 0 : 1;
                    if (task == "uninstall") return printers.Remove(all[0].Printers[0]) ? 0 : 1;
                    plan.Drivers[0].IsTrusted |= trustsPublisher;
                    printers.Apply(plan);
                    if (!printers.Records.First().IsDone) return 1;
                    windows.Say(plan.Printers[0].Name + " is installed.");
                    return drivers.NeedsRestart ? RestartIsDue : 0;
                }
            });
        }

        static bool IsInstalled(Printers printers, Plan plan) {
            Printer wanted = plan.Printers[0];
            Queue queue = printers.QueueOf(wanted);
            Record record = printers.Records.FirstOrDefault();
            return queue != null && queue.Name == wanted.Name && queue.Location == wanted.Location && queue.Comment == wanted.Comment
                && Data.Same(queue.Model, wanted.Model) && record.Driver == wanted.Driver && record.SettingsTried == wanted.Settings;
        }

        static int Saying(Windows windows, Func<int> work) {
            try {
                return work();
            } catch (UnauthorizedAccessException error) {
                windows.Say(error.Message + " Run this as an administrator.");
            } catch (Exception error) {
                windows.Say(error.Message);
            }
            return 1;
        }
    }
}
