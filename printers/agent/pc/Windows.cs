// Calls Windows' cmdlets and programs. Each call names an action, which windows.ps1 carries out.
namespace Wprn {
    using System;
    using System.Collections.Generic;
    using System.Linq;

    // Runs one action. It is $Windows in windows.ps1, or a stand-in in the tests.
    public delegate string[] Host(string action, string[] arguments);

    // A printer as Windows lists it. Model is the name of its driver.
    class Queue { public string Name, Port, Model, Location, Comment; }

    // A printer driver as Windows lists it. Version always has four numbers.
    class InstalledDriver {
        public string Version, Inf;

        // Compares with an INF's version, which may leave out trailing zeros or pad its numbers.
        public bool HasVersion(string version) {
            uint number;
            uint[] numbers = (version + ".0.0.0")
                .Split('.')
                .Take(4)
                .Select(each => uint.TryParse(each, out number) ? number : 0)
                .ToArray();
            return string.Join(".", numbers) == Version;
        }

        // Returns the installed version, spelled as `expected` if the two are equal.
        public string DisplayVersion(string expected) {
            return HasVersion(expected) ? expected : Version;
        }
    }

    class Windows {
        public const string PrinterPolicies =
            @"HKEY_LOCAL_MACHINE\SOFTWARE\Policies\Microsoft\Windows NT\Printers";
        const string EnvironmentKey =
            @"HKEY_LOCAL_MACHINE\SYSTEM\CurrentControlSet\Control\Session Manager\Environment";
        const int CellsPerPrinter = 5;

        readonly Host host;

        public Windows(Host host) { this.host = host; }

        // Runs an action and returns its output. `step` names the action in the error message.
        public string[] Call(string step, string action, params string[] arguments) {
            try {
                return host(action, arguments) ?? new string[0];
            } catch (Exception error) {
                throw new Failure(step + " failed: " + error.Message);
            }
        }

        // Writes a line to the console.
        public void WriteLine(string line) { Call("Writing to the console", "Say", line); }

        // Runs a program from System32, and returns its exit code.
        public int Run(string program, params string[] arguments) {
            string[] command = new[] { program }.Concat(arguments).ToArray();
            string[] output = Call("Starting " + program, "Run", command);
            return int.Parse(output[0]);
        }

        public List<Queue> Printers() {
            string[] cells = Call("Listing printers", "Printers");
            List<Queue> queues = new List<Queue>();
            for (int at = 0; at + CellsPerPrinter <= cells.Length; at += CellsPerPrinter) {
                queues.Add(new Queue {
                    Name = cells[at],
                    Port = cells[at + 1],
                    Model = cells[at + 2],
                    Location = cells[at + 3],
                    Comment = cells[at + 4]
                });
            }
            return queues;
        }

        // Returns the model's driver for this PC's architecture, or null if Windows has none.
        public InstalledDriver DriverOf(string model) {
            string[] cells = Call("Listing drivers", "Driver", model, PrintEnvironment);
            if (cells.Length == 0) return null;
            ulong packed;
            ulong.TryParse(cells[0], out packed); // The version is four numbers of 16 bits each.
            var numbers = new[] { 48, 32, 16, 0 }.Select(shift => (packed >> shift) & 0xFFFF);
            return new InstalledDriver { Version = string.Join(".", numbers), Inf = cells[1] };
        }

        public bool ForbidsHttpPrinting {
            get { return ReadValue(PrinterPolicies, "DisableHTTPPrinting") == "1"; }
        }

        // A policy or a user can turn this mode on. The action IsProtected finds a user's choice,
        // but only on Windows 11 24H2 and later.
        public bool IsInProtectedPrintMode {
            get {
                const string key = PrinterPolicies + @"\WPP";
                return ReadValue(key, "WindowsProtectedPrintGroupPolicyState") == "1"
                    || ReadValue(key, "WindowsProtectedPrintMode") == "1"
                    || Call("Checking for protected print mode", "IsProtected").Contains("True");
            }
        }

        // Returns a registry value, or "" if it does not exist.
        public string ReadValue(string key, string name) {
            return Call("Reading the registry", "Read", key, name).FirstOrDefault() ?? "";
        }

        public string[] ListSubkeys(string key) {
            return Call("Reading the registry", "Keys", key);
        }

        // Writes a registry value, unless it is already right.
        public void WriteValue(string key, string name, string type, string value) {
            if (ReadValue(key, name) == value) return;
            Call("Writing to the registry", "Write", key, name, type, value);
        }

        // "amd64", "arm64" or "x86". It comes from the registry, because the environment variable
        // of an emulated process names the emulated architecture.
        public string Architecture {
            get { return ReadValue(EnvironmentKey, "PROCESSOR_ARCHITECTURE").ToLowerInvariant(); }
        }

        // The architecture as messages name it.
        public string Processor {
            get { return Architecture.Replace("amd64", "x64").Replace("arm64", "ARM64"); }
        }

        // The architecture as the spooler names it.
        string PrintEnvironment {
            get {
                string architecture = Architecture;
                if (architecture == "amd64") return "Windows x64";
                if (architecture == "x86") return "Windows NT x86";
                return "Windows " + architecture;
            }
        }

        // Returns the account and then its groups, each as "SID=NAME". An account of "" means the
        // current user. `known` holds earlier results: see FillInNames.
        public List<string> Groups(string account, IEnumerable<string> known) {
            return FillInNames(Call("Reading groups", "Groups", account), known);
        }

        public List<string> GroupsInToken(IntPtr token, IEnumerable<string> known) {
            string[] groups = Call("Reading a user's groups", "TokenGroups", token.ToString());
            return FillInNames(groups, known);
        }

        // Without a domain controller, Windows gives "SID=" with no name. The known name stands in.
        static List<string> FillInNames(string[] groups, IEnumerable<string> known) {
            return groups.Select(entry => {
                if (!entry.EndsWith("=")) return entry;
                return known.FirstOrDefault(old => old.StartsWith(entry)) ?? entry;
            }).ToList();
        }
    }
}
