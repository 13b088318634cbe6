// The one way to Windows' cmdlets and programs. windows.ps1 is the other side of it.
namespace Wprn {
    using System;
    using System.Collections.Generic;
    using System.Linq;

    public delegate string[] Host(string action, string[] arguments);

    class Queue { public string Name, Port, Model, Location, Comment; }

    class Windows {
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
            return Call("Reading groups", "Groups", account).Select(
                entry => entry.EndsWith("=") ? before.FirstOrDefault(old => old.StartsWith(entry)) ?? entry : entry
            ).ToList();
        }
    }
}
