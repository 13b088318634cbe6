// The one way to Windows' cmdlets and programs. windows.ps1 is the other side of it.
namespace Wprn {
    using System;
    using System.Collections.Generic;
    using System.Linq;

    public delegate string[] Host(string action, string[] arguments);

    class Queue { public string Name, Port, Model, Location, Comment; }

    class InstalledDriver {
        public string Version, Inf;

        // An INF may leave out trailing zeros, or pad its numbers.
        public bool Is(string version) {
            uint number;
            uint[] numbers = (version + ".0.0.0").Split('.').Take(4)
                .Select(each => uint.TryParse(each, out number) ? number : 0).ToArray();
            return string.Join(".", numbers) == Version;
        }

        public string Named(string expected) { return Is(expected) ? expected : Version; }
    }

    class Windows {
        public const string PrinterPolicies =
            @"HKEY_LOCAL_MACHINE\SOFTWARE\Policies\Microsoft\Windows NT\Printers";

        readonly Host host;

        public Windows(Host host) { this.host = host; }

        // `doing` names the step for people, should it fail.
        public string[] Call(string doing, string action, params string[] arguments) {
            try {
                return host(action, arguments) ?? new string[0];
            } catch (Exception error) {
                throw new Failure(doing + " failed: " + error.Message);
            }
        }

        public void Say(string line) { Call("Writing", "Say", line); }

        public int Run(string program, params string[] arguments) {
            return int.Parse(Call("Starting " + program, "Run", new[] { program }.Concat(arguments).ToArray())[0]);
        }

        public List<Queue> Printers() {
            string[] cells = Call("Listing printers", "Printers");
            return Enumerable.Range(0, cells.Length / 5).Select(row => 5 * row).Select(at => new Queue {
                Name = cells[at], Port = cells[at + 1], Model = cells[at + 2], Location = cells[at + 3], Comment = cells[at + 4]
            }).ToList();
        }

        // Returns null if Windows lacks the model.
        public InstalledDriver DriverOf(string model) {
            string environment = Architecture == "amd64" ? "Windows x64"
                : Architecture == "x86" ? "Windows NT x86" : "Windows " + Architecture;
            string[] cells = Call("Listing drivers", "Driver", model, environment);
            if (cells.Length == 0) return null;
            ulong packed;
            ulong.TryParse(cells[0], out packed); // Four numbers of 16 bits each.
            var numbers = new[] { 48, 32, 16, 0 }.Select(shift => (packed >> shift) & 0xFFFF);
            return new InstalledDriver { Version = string.Join(".", numbers), Inf = cells[1] };
        }

        public bool ForbidsHttpPrinting {
            get { return Value(PrinterPolicies, "DisableHTTPPrinting") == "1"; }
        }

        // Policy can turn the mode on, and so can a user, which only Windows 11 24H2 and later tell.
        public bool IsInProtectedPrintMode {
            get {
                const string key = PrinterPolicies + @"\WPP";
                return Value(key, "WindowsProtectedPrintGroupPolicyState") == "1"
                    || Value(key, "WindowsProtectedPrintMode") == "1"
                    || Call("Reading the print mode", "IsProtected").Contains("True");
            }
        }

        public string[] Values(string key, string name) { return Call("Reading the registry", "Read", key, name); }

        public string Value(string key, string name) { return Values(key, name).FirstOrDefault() ?? ""; }

        public string[] Keys(string key) { return Call("Reading the registry", "Keys", key); }

        public void Write(string key, string name, string type, string value) {
            if (Value(key, name) != value) Call("Writing the registry", "Write", key, name, type, value);
        }

        // From the registry, because an emulated process is told its own.
        public string Architecture {
            get {
                const string key = @"HKEY_LOCAL_MACHINE\SYSTEM\CurrentControlSet\Control\Session Manager\Environment";
                return Value(key, "PROCESSOR_ARCHITECTURE").ToLowerInvariant();
            }
        }

        // Each is "SID=NAME", the account itself first. Without a domain controller a SID has no
        // name, and the one that it had before stands in.
        public List<string> Groups(string account, IEnumerable<string> before) {
            return WithNames(Call("Reading groups", "Groups", account), before);
        }

        public List<string> GroupsInToken(IntPtr token, IEnumerable<string> before) {
            return WithNames(Call("Reading a user's groups", "TokenGroups", token.ToString()), before);
        }

        static List<string> WithNames(string[] groups, IEnumerable<string> before) {
            return groups.Select(entry => !entry.EndsWith("=") ? entry
                : before.FirstOrDefault(old => old.StartsWith(entry)) ?? entry).ToList();
        }
    }
}
