// The code of check.ps1. It tests WPRN's assumptions about Windows on a real PC, as far as a
// program can, and writes one report. A failed step stops only the steps that depend on it.
namespace Wprn {
    using System;
    using System.Collections.Generic;
    using System.IO;
    using System.Linq;
    using System.Text;

    class SelfCheck {
        public const string Owner = "check";
        const string ReportFile = "check-report.txt";
        const string VersionKey =
            @"HKEY_LOCAL_MACHINE\SOFTWARE\Microsoft\Windows NT\CurrentVersion";
        const string ProvidersKey =
            @"HKEY_LOCAL_MACHINE\SYSTEM\CurrentControlSet\Control\Print\Providers";
        const int MaxPortNameLength = 259;

        readonly Windows windows;
        readonly Store store;
        readonly List<string> lines = new List<string>();
        bool hasPassed = true;
        // Each of these is null until the step that sets it has got that far.
        MachineStep machine;
        CheckIn checkIn;
        Plan plan;
        Printer sample;

        public SelfCheck(Windows windows, Store store) {
            this.windows = windows;
            this.store = store;
        }

        public int Run() {
            Step("Windows and PowerShell", DescribeVersions);
            Step("Policy allows printing over HTTP", CheckHttpPolicy);
            Step("Policy allows vendors' drivers", CheckPrintMode);
            Step("The Internet Printing Client is on", CheckInternetPrintingClient);
            Step("The agent is installed", CheckAgent);
            if (machine != null) {
                Step("This PC knows its name and its groups", CheckIdentity);
                Step("The agent's last run as SYSTEM had no error", CheckLastRun);
                Step("The agent has read users' groups, and has run as a user", CheckUserStep);
            }
            if (checkIn != null)
                Step("The server sends a signed list of printers, without a proxy", CheckServer);
            if (sample != null) CheckPrinter();
            else AddLine("skipped Every step that needs a printer");
            AddLine("not tested: printing and retrying a job, whether a window opens at logon, "
                + "NFC, and settings profiles");
            return WriteReport();
        }

        string DescribeVersions() {
            string build = windows.ReadValue(VersionKey, "CurrentBuild");
            string processor = windows.Processor;
            string powerShell = windows.Call("Reading PowerShell's version", "Shell")[0];
            return "Windows build " + build + ", " + processor + "; PowerShell " + powerShell;
        }

        string CheckHttpPolicy() {
            Require(!windows.ForbidsHttpPrinting,
                "The policy \"Turn off printing over HTTP\" (DisableHTTPPrinting) is on.");
            if (windows.ReadValue(Windows.PrinterPolicies, "DisableWebPnPDownload") != "1")
                return "";
            return "The policy \"Turn off downloading of print drivers over HTTP\" "
                + "(DisableWebPnPDownload) is on, so only the agent and scripts can install.";
        }

        string CheckPrintMode() {
            Require(!windows.IsInProtectedPrintMode, "Windows protected print mode is on.");
            return "";
        }

        string CheckInternetPrintingClient() {
            string[] providers = windows.ListSubkeys(ProvidersKey);
            Require(providers.Any(each => Data.SameName(each, "Internet Print Provider")),
                "Turn on this Windows feature.");
            return "";
        }

        string CheckAgent() {
            machine = new MachineStep(windows, store, Setup.ReadSite(store.PrivateFolder));
            Require(Setup.HasTasks(windows),
                "The agent's scheduled tasks are missing. Run install.ps1 first.");
            return "";
        }

        string CheckIdentity() {
            checkIn = machine.BuildCheckIn(false);
            Require(checkIn.Name != "", "The computer name is not in the registry.");
            Require(machine.Problem == "", machine.Problem);
            return checkIn.Name + ", " + checkIn.Groups.Count + " groups. " + checkIn.Dn;
        }

        string CheckLastRun() {
            Require(store.State.Problem == "", store.State.Problem);
            List<Record> records = store.State.Records
                .Where(each => each.Owner == Printers.AgentOwner)
                .ToList();
            Require(records.Count > 0,
                "The agent has installed nothing yet. " + store.State.Trouble
                + " Start the scheduled task \"" + Setup.MachineTask + "\", and check again.");
            foreach (Record record in records) Require(record.Error == "", record.Error);
            return "";
        }

        string CheckUserStep() {
            List<User> users = store.State.Users;
            Require(users.Count > 0,
                "The agent has seen no user yet. Log on, wait a minute, and check again.");
            Require(users.Any(user => machine.ReadUserValue(user.Sid, "LastRun") != ""),
                "The scheduled task \"" + Setup.UserTask + "\" has not run. "
                + "A security product may be blocking conhost.exe --headless.");
            foreach (User user in users) Require(user.Error == "", user.Error);
            return users.Count + " users";
        }

        // Gets the plan, and picks the printer that tests the most: preferably one with defaults,
        // and then one whose port is a URL.
        string CheckServer() {
            plan = machine.Send(checkIn);
            sample = plan.Printers
                .Where(each => !each.IsOffer && each.Problem == "")
                .OrderBy(each => each.Settings == "")
                .ThenBy(each => each.Host != "")
                .FirstOrDefault();
            Require(!plan.IsByProxy, MachineStep.ProxyWarning);
            Require(sample != null, "No printer that this PC can install is assigned to it. "
                + "Assign one, ideally with a printing default such as two-sided.");
            return "";
        }

        // Adds, changes and removes a copy of the sample, so that printers in use are not touched.
        void CheckPrinter() {
            string port = sample.Port;
            bool portIsUrl = sample.Host == "";
            plan.Printers = new[] { sample }.ToList();
            sample.Id = Owner;
            sample.Name = "WPRN check";
            if (Step("A driver is installed, and a test printer is added", CheckAdding)) {
                Step("The printing defaults are set, and read back", CheckDefaults);
                Step("The printer's jobs can be listed", CheckJobs);
                Step("The printer is renamed and changed", CheckRenaming);
                Step("A driver can be forced over the installed one, to go back a version",
                    CheckForcing);
                if (portIsUrl) {
                    Step("A port's name can have " + MaxPortNameLength + " characters",
                        () => CheckLongPortName(port));
                }
            }
            Step("The printer is removed", () => CheckRemoving(port));
            if (portIsUrl)
                Step("Windows installs the printer from its URL", () => CheckConnecting(port));
        }

        string CheckAdding() { return "version " + Apply(plan).Version; }

        string CheckDefaults() {
            Record record = store.State.Records.First(each => each.Owner == Owner);
            if (sample.Settings == "")
                return "The printer has none. Set one in WPRN, and check again.";
            if (record.DefaultsBy == PrinterDefaults.ByPc)
                return "for the whole PC. " + record.Note;
            Settings settings = new Settings(Convert.FromBase64String(record.UserSettings));
            Spooler.SetForThisUser(sample.Name, settings);
            Spooler.SetForThisUser(sample.Name, null);
            return "for each user, because Windows does not accept them for the whole PC";
        }

        string CheckJobs() {
            int count = Spooler.OwnersOfWaitingJobs(sample.Name).Count;
            return count == 0 ? "" : "Windows lists " + count + " that this PC has not sent.";
        }

        string CheckRenaming() {
            sample.Name = "WPRN check renamed";
            sample.Location = "Elsewhere";
            Apply(plan);
            return CheckDefaults();
        }

        string CheckForcing() {
            Spooler.ForceDriver(sample.Model, store.State.StagedInfs[sample.Driver]);
            return "Windows has version " + windows.DriverOf(sample.Model).Version;
        }

        string CheckLongPortName(string url) {
            sample.Port = (url + "?").PadRight(MaxPortNameLength, 'x');
            Apply(plan);
            return "";
        }

        // The real printer may still use `originalPort`, so only the long port is expected to go.
        string CheckRemoving(string originalPort) {
            Apply(new Plan());
            bool portStays = store.State.Ports.Contains(sample.Port) && sample.Port != originalPort;
            return portStays ? "The test port could not be removed yet." : "";
        }

        // Adds the printer from its URL, as a user would, and removes it again.
        string CheckConnecting(string url) {
            string[] before = windows.Printers().Select(each => each.Name).ToArray();
            windows.Call("Adding the printer", "AddConnection", url);
            List<Queue> added = windows.Printers()
                .Where(each => !before.Contains(each.Name) && Data.SameName(each.Port, url))
                .ToList();
            foreach (Queue queue in added)
                windows.Call("Removing the printer", "RemovePrinter", queue.Name);
            foreach (Queue queue in added) {
                Require(Data.SameName(queue.Model, sample.Model),
                    "The printer got the wrong driver: " + queue.Model);
            }
            Require(added.Count > 0, "Windows lists no new printer.");
            return "To see whether Windows also asked for the driver download, "
                + "open Driver requests in WPRN.";
        }

        // Applies the plan, and requires that Windows then lists its printers.
        // Returns the test printer's record, or null once that printer is removed.
        Record Apply(Plan wanted) {
            Drivers drivers = new Drivers(windows, store, "", MachineStep.HowToTrust);
            Printers printers = new Printers(windows, store, drivers, Owner);
            printers.Apply(wanted);
            foreach (Record record in printers.Records) Require(record.Error == "", record.Error);
            Printers reread = new Printers(windows, store, null, Owner);
            Require(wanted.Printers.All(each => reread.QueueOf(each) != null),
                "Windows does not list the printer under the name and port that it was given.");
            return reread.Records.FirstOrDefault();
        }

        // Saves the report, sends it to the server if it can, and returns the exit code.
        int WriteReport() {
            AddLine(hasPassed ? "All steps passed. Now print a page." : "A step failed.");
            string report = string.Join("\r\n", lines);
            string path = Path.Combine(store.Folder, ReportFile);
            string heading = "WPRN check of " + Data.Today();
            File.WriteAllText(path, heading + "\r\n" + report + "\r\n", Encoding.UTF8);
            store.State.Check =
                new CheckResult { Day = Data.Today(), Report = report, HasPassed = hasPassed };
            store.Save();
            windows.WriteLine("The report is in " + path + ".");
            if (checkIn != null) {
                checkIn.Check = store.State.Check;
                try {
                    machine.Send(checkIn);
                } catch (Failure) {
                    windows.WriteLine("The server gets the report at this PC's next check-in.");
                }
            }
            return hasPassed ? 0 : 1;
        }

        static void Require(bool condition, string message) {
            if (!condition) throw new Failure(message);
        }

        // Runs one check, adds its line to the report, and returns whether it passed.
        // `check` throws if it fails, and otherwise returns a detail for the report, or "".
        bool Step(string name, Func<string> check) {
            try {
                string detail = check().Trim();
                AddLine("ok      " + name + (detail == "" ? "" : ": " + detail));
                return true;
            } catch (Exception error) {
                AddLine("FAILED  " + name + ": " + error.Message);
                hasPassed = false;
                return false;
            }
        }

        void AddLine(string line) {
            lines.Add(line);
            windows.WriteLine(line);
        }
    }
}
