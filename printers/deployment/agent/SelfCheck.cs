// Tries on a real PC each assumption about Windows that a program can try, and writes one report.
// A step that fails stops only the steps that need it.
namespace Wprn {
    using System;
    using System.Collections.Generic;
    using System.IO;
    using System.Linq;
    using System.Text;

    class SelfCheck {
        public const string Owner = "check";
        const string ReportFile = "check-report.txt";
        const string Release = @"HKEY_LOCAL_MACHINE\SOFTWARE\Microsoft\Windows NT\CurrentVersion";
        const string Providers = @"HKEY_LOCAL_MACHINE\SYSTEM\CurrentControlSet\Control\Print\Providers";
        const int LongestPort = 259;

        readonly Windows windows;
        readonly Store store;
        readonly List<string> lines = new List<string>();
        bool hasPassed = true;
        MachineStep machine;
        Plan plan;
        Printer sample;

        public SelfCheck(Windows windows, Store store) {
            this.windows = windows;
            this.store = store;
        }

        public int Run() {
            CheckIn identity = null;
            Step("Windows and PowerShell", () => "build " + windows.Value(Release, "CurrentBuild") + ", "
                + windows.Architecture + "; PowerShell " + windows.Call("Asking PowerShell", "Shell")[0]);
            CheckPolicies();
            Step("The agent is installed", () => {
                machine = new MachineStep(windows, store, Setup.SiteIn(store.Private));
                Require(Setup.HasTasks(windows), "Its scheduled tasks are missing. Run install.ps1 first.");
                return "";
            });
            if (machine != null) {
                Step("This PC knows its name and its groups", () => {
                    identity = machine.Describe(false);
                    Require(identity.Name != "", "Its name is not in the registry.");
                    Require(machine.Problem == "", machine.Problem);
                    return identity.Name + ", " + identity.Groups.Count + " groups. " + identity.Dn;
                });
                Step("The agent's own last run, as SYSTEM, had no error", LastRun);
                Step("SYSTEM has read users' groups, and the users' step has run", UsersStep);
            }
            if (identity != null) Step("The server gives a signed plan, with no proxy", () => Ask(identity));
            if (sample != null) TryPrinter();
            else Say("skipped Every step that needs a printer");
            Say("not tried: printing and retrying a job, a window at logon, NFC, a reference PC's settings");
            return Report(identity);
        }

        void CheckPolicies() {
            Step("Policy allows printing over HTTP", () => {
                Require(!windows.ForbidsHttpPrinting, "DisableHTTPPrinting is on.");
                bool isOff = windows.Value(Windows.PrinterPolicies, "DisableWebPnPDownload") == "1";
                return isOff ? "DisableWebPnPDownload is on, so only the agent and scripts install." : "";
            });
            Step("Policy allows vendors' drivers", () => {
                Require(!windows.IsInProtectedPrintMode, "Protected print mode is on.");
                return "";
            });
            Step("The Internet Printing Client is on", () => {
                Require(windows.Keys(Providers).Any(each => Data.Same(each, "Internet Print Provider")),
                    "Turn on this Windows feature.");
                return "";
            });
        }

        string LastRun() {
            Require(store.State.Problem == "", store.State.Problem);
            List<Record> own = store.State.Records.Where(each => each.Owner == Printers.Agent).ToList();
            Require(own.Count > 0, "It has installed nothing yet. " + store.State.Trouble
                + " Start the task " + Setup.MachineTask + ", and check again.");
            foreach (Record record in own) Require(record.Error == "", record.Error);
            return "";
        }

        string UsersStep() {
            List<User> users = store.State.Users;
            Require(users.Count > 0, "It has seen no user. Log on, wait a minute, and check again.");
            Require(users.Any(user => machine.SaidBy(user.Sid, "LastRun") != ""), "The task "
                + Setup.UserTask + " has not run. A security product may block conhost.exe --headless.");
            foreach (User user in users) Require(user.Error == "", user.Error);
            return users.Count + " users";
        }

        string Ask(CheckIn identity) {
            plan = machine.Ask(identity);
            sample = plan.Printers.Where(each => !each.IsOffer && each.Problem == "")
                .OrderBy(each => each.Settings == "").ThenBy(each => each.Host != "").FirstOrDefault();
            Require(!plan.IsByProxy, MachineStep.ByProxy);
            Require(sample != null, "It has no printer that this PC can install. Assign one, "
                + "best with a default such as two-sided.");
            return "";
        }

        // On a printer of its own, so that those in use are not touched.
        void TryPrinter() {
            string port = sample.Port;
            plan.Printers = new[] { sample }.ToList();
            sample.Id = Owner;
            sample.Name = "WPRN check";
            if (Step("A driver is staged, and a printer is added", () => "version " + Apply(plan).Version)) {
                Step("Its defaults are set, and read back", DefaultsHold);
                Step("The printer is renamed and changed", () => {
                    sample.Name = "WPRN check renamed";
                    sample.Location = "Elsewhere";
                    Apply(plan);
                    return DefaultsHold();
                });
                Step("A driver can be forced over the installed one, as a rollback needs", () => {
                    Spooler.ForceDriver(sample.Model, store.State.StagedInfs[sample.Driver]);
                    return "Windows has " + windows.DriverOf(sample.Model).Version;
                });
                if (sample.Host == "") Step("A port's name takes " + LongestPort + " characters", () => {
                    sample.Port = (port + "?").PadRight(LongestPort, 'x');
                    Apply(plan);
                    return "";
                });
            }
            Step("The printer is removed", () => {
                Apply(new Plan());
                return store.State.Ports.Contains(sample.Port) && sample.Port != port ? "Its port stays." : "";
            });
            if (sample.Host == "") Step("Windows installs the printer from its URL", () => Connect(port));
        }

        string DefaultsHold() {
            Record record = store.State.Records.First(each => each.Owner == Owner);
            if (sample.Settings == "") return "It has none. Give it one, and check again.";
            if (record.DefaultsBy == PrinterDefaults.ByPc) return "for the whole PC. " + record.Note;
            Spooler.SetForThisUser(sample.Name, new Settings(Convert.FromBase64String(record.UserSettings)));
            Spooler.SetForThisUser(sample.Name, null);
            return "for each user, because Windows takes none for the whole PC";
        }

        string Connect(string url) {
            string[] before = windows.Printers().Select(each => each.Name).ToArray();
            windows.Call("Adding it", "AddConnection", url);
            List<Queue> added = windows.Printers()
                .Where(each => !before.Contains(each.Name) && Data.Same(each.Port, url)).ToList();
            foreach (Queue queue in added) windows.Call("Removing it", "RemovePrinter", queue.Name);
            foreach (Queue queue in added) Require(Data.Same(queue.Model, sample.Model), "It got " + queue.Model);
            Require(added.Count > 0, "Windows lists no new printer.");
            return "Driver requests in WPRN shows whether Windows also asked for the package.";
        }

        Record Apply(Plan wanted) {
            Drivers drivers = new Drivers(windows, store, "", MachineStep.HowToTrust);
            Printers printers = new Printers(windows, store, drivers, Owner);
            printers.Apply(wanted);
            foreach (Record record in printers.Records) Require(record.Error == "", record.Error);
            printers = new Printers(windows, store, null, Owner);
            Require(wanted.Printers.All(each => printers.QueueOf(each) != null),
                "Windows does not list the printer under the name and port that it was given.");
            return printers.Records.FirstOrDefault();
        }

        int Report(CheckIn identity) {
            Say(hasPassed ? "All steps passed. Now print a page." : "A step failed.");
            string report = string.Join("\r\n", lines), path = Path.Combine(store.Folder, ReportFile);
            File.WriteAllText(path, "WPRN check of " + Data.Day(0) + "\r\n" + report + "\r\n", Encoding.UTF8);
            store.State.Check = new CheckResult { Day = Data.Day(0), Report = report, HasPassed = hasPassed };
            store.Save();
            windows.Say("The report is in " + path + ".");
            if (identity != null) {
                identity.Check = store.State.Check;
                try {
                    machine.Ask(identity);
                } catch (Failure) {
                    windows.Say("WPRN gets the report when this PC next reaches it.");
                }
            }
            return hasPassed ? 0 : 1;
        }

        static void Require(bool holds, string complaint) { if (!holds) throw new Failure(complaint); }

        // `work` returns what it has found, if that is worth telling.
        bool Step(string name, Func<string> work) {
            try {
                string found = work().Trim();
                Say("ok      " + name + (found == "" ? "" : ": " + found));
                return true;
            } catch (Exception error) {
                Say("FAILED  " + name + ": " + error.Message);
                return hasPassed = false;
            }
        }

        void Say(string line) {
            lines.Add(line);
            windows.Say(line);
        }
    }
}
