// The data that the server sends, that the PC stores, and that the PC reports. All of it is JSON,
// with the public fields' names as keys. Servers and stored files depend on those names.
namespace Wprn {
    using System;
    using System.Collections.Generic;
    using System.IO;
    using System.Runtime.Serialization.Json;
    using System.Security.Cryptography;

    // An agent key. The RSA public key verifies the server's plans, and the token admits the PC.
    public class Key {
        public string Modulus, Exponent, Token;

        // Throws if the modulus or the exponent is not Base64.
        public bool IsValid() {
            int modulusSize = Convert.FromBase64String(Modulus).Length;
            int exponentSize = Convert.FromBase64String(Exponent).Length;
            return modulusSize * exponentSize > 0 && !string.IsNullOrEmpty(Token);
        }
    }

    // site.json, from the agent installer: the server's URL, the agent's version and the key.
    public class Site {
        public string Url, Version;
        public Key Key;
    }

    public class Driver {
        // Id identifies the driver's files. Sha256 and Size describe the download that holds them.
        public string Id, Sha256, Url;
        public long Size;
        // The download's file name, if it may lie beside a single printer's script.
        public string File = "";
        public string Inf, InnerCabinet, Version;
        // The publisher's certificate, in Base64. With IsTrusted, the PC is made to trust it.
        public string Publisher;
        public bool IsTrusted;
        // Whether turning on "Trust its publisher" in WPRN would let PCs install the driver.
        public bool CanBeTrusted;
    }

    // A printer that the server wants this PC to have.
    public class Printer {
        public string Id, Name, Location, Comment, Model, Driver;
        // Why the printer cannot be installed. A PC that already has the printer keeps it.
        public string Problem = "";
        // Without a Host, the port is a URL. With a Queue, the port is an LPR port.
        public string Port, Host = "", Queue = "";
        public int PortNumber;
        // Settings is the hash of the printing defaults, or "" if there are none. The defaults
        // themselves are at SettingsUrl, or in SettingsData as Base64.
        public string Settings = "", SettingsUrl, SettingsData;
        // A printer with an IppUrl gets the IPP class driver, and ClassReason says why.
        public string IppUrl = "", ClassReason = "";
        // An optional printer: only its driver is installed.
        public bool IsOffer;
        // The connections to an old print server that this printer replaces.
        public List<string> Replaces = new List<string>();
        // The ports on which the first release's script may have installed this printer.
        public List<string> FormerPorts = new List<string>();
    }

    // A user's default printer, by the printer's Id.
    public class UserDefault { public string Sid, Printer; }

    // The server's answer to a check-in: everything that this PC should have.
    public class Plan {
        // Request is the hash of the check-in that this plan answers.
        public string Request, Architecture;
        public List<Driver> Drivers = new List<Driver>();
        public List<Printer> Printers = new List<Printer>();
        public List<UserDefault> Defaults = new List<UserDefault>();
        // A newer agent key, for the PC to use from here on.
        public Key NextKey;
        // The server saw a proxy's address, so the plan may lack printers assigned by network.
        public bool IsByProxy;
    }

    // Marks a Windows printer as ours. The printer must have both the claim's name and its port.
    public class Claim {
        public string Name, Port;
        // Set for the class driver. Windows names that port itself, so the port is not the URL.
        public string IppUrl = "";
        // The printer has defaults that must go, and so is being replaced by a new printer.
        public bool IsStale;
    }

    // A class driver printer that Windows was asked to add, and that has not appeared yet.
    public class Awaited {
        public string Name, IppUrl;
        public List<string> PortsBefore;
    }

    // What this PC has done about one of the server's printers.
    public class Record {
        // Owner is "agent", "check", or the printer's Id if the printer's own script installed it.
        public string Id, Owner;
        public string Driver = "", Version = "", Error = "", Note = "", ClassReason = "";
        public bool IsDone;
        public List<Claim> Claims = new List<Claim>();
        public List<string> FormerNames = new List<string>();
        public Awaited Awaited;
        // The hashes of the defaults that were last written to Windows, and last attempted.
        public string Settings = "", SettingsTried = "";
        // For whom the defaults are set: "pc", "users", or "" if for neither.
        public string DefaultsBy = "";
        // The BIN file that the user step applies for each user, in Base64.
        public string UserSettings = "";
        // Changes whenever Windows may have dropped the defaults, so that users get them again.
        public string Stamp = "";
        // The names of the defaults that have been set. Null if an older agent set them.
        public List<string> DefaultNames;
    }

    public class User {
        public string Sid, LastSeen, Error = "";
        public List<string> Groups = new List<string>();
    }

    // The result of check.ps1.
    public class CheckResult {
        public string Day, Report;
        public bool HasPassed;
    }

    // What WaitingJobs remembers between runs.
    public class Waits {
        // When each change that has been put off is made even so, in ticks of UTC.
        public Dictionary<string, long> Deadlines = new Dictionary<string, long>();
        // The recent changes that may have lost jobs. Each text begins with its day.
        public List<string> Losses = new List<string>();
    }

    // state.json: everything that the agent remembers between runs.
    public class State {
        public List<Record> Records = new List<Record>();
        // The ports that the agent has added, and so may remove.
        public List<string> Ports = new List<string>();
        // The computer account's groups.
        public List<string> Groups = new List<string>();
        public List<User> Users = new List<User>();
        // The path of each driver's INF in the driver store, by the driver's Id.
        public Dictionary<string, string> StagedInfs = new Dictionary<string, string>();
        // The Id of the driver that the agent last installed for each model.
        public Dictionary<string, string> DriverOfModel = new Dictionary<string, string>();
        // The version that Windows gave for each model, right after the agent had installed it.
        public Dictionary<string, string> VersionOfModel = new Dictionary<string, string>();
        // The error for each driver that Windows has refused, by Drivers.RefusalKey.
        public Dictionary<string, string> Refusals = new Dictionary<string, string>();
        // Key came from the server, to replace the installer's key, which is kept in Replaced.
        // Key is used until an installer brings a key other than Replaced.
        public Key Key, Replaced;
        // The error and the day of the last failed run. It is reported until the next day ends.
        public string Trouble = "", TroubleDay = "";
        // What failed, apart from any one printer, in the last run that received a plan.
        public string Problem = "";
        public CheckResult Check;
        public string EntraDeviceId = "";
        // By Record.Owner.
        public Dictionary<string, Waits> Waits = new Dictionary<string, Waits>();
    }

    // The part of a Record that is reported to the server.
    public class Installed {
        public string Id, Driver, Version, Error, DefaultsBy, Note, ClassReason;
        public bool IsDone;
    }

    // What the PC sends to the server: who it is, and what it has.
    public class CheckIn {
        public string Nonce, Name, Domain, Dn, Architecture, Agent, Trouble, Problem, EntraDeviceId;
        public List<string> Groups;
        public List<User> Users;
        public List<Installed> Printers;
        // Raise this, and Computer.GENERATION with it, when PCs ought to get the new agent.
        public int Generation = 4;
        public bool IsByProxy, IsProtected;
        public CheckResult Check;
    }

    // What the user step is to do for one installed printer.
    public class Order {
        public string Id, Name, Settings = "", Stamp = "";
        public List<string> Replaces, FormerNames;
    }

    // orders.json, which the machine step writes for the user step.
    public class Orders {
        public List<UserDefault> Defaults = new List<UserDefault>();
        public List<Order> Printers = new List<Order>();
    }

    // An error whose message is written for people, and says which step failed.
    public class Failure : Exception {
        public Failure(string message) : base(message) { }
    }

    // The server could not be reached at all, so a proxy is worth trying.
    public class NoConnection : Failure {
        public NoConnection(string message) : base(message) { }
    }

    static class Data {
        public static T FromJson<T>(byte[] json) {
            return (T)new DataContractJsonSerializer(typeof(T)).ReadObject(new MemoryStream(json));
        }

        public static byte[] ToJson<T>(T value) {
            MemoryStream json = new MemoryStream();
            new DataContractJsonSerializer(typeof(T)).WriteObject(json, value);
            return json.ToArray();
        }

        public static string Hash(byte[] bytes) { return Hash(new MemoryStream(bytes)); }

        public static string HashFile(string path) {
            using (Stream file = File.OpenRead(path)) return Hash(file);
        }

        static string Hash(Stream stream) {
            // Windows refuses SHA256Managed in FIPS mode.
            using (SHA256 sha = new SHA256CryptoServiceProvider()) {
                byte[] digest = sha.ComputeHash(stream);
                return BitConverter.ToString(digest).Replace("-", "").ToLowerInvariant();
            }
        }

        // Compares as Windows does the names of printers, ports and drivers: ignoring case.
        public static bool SameName(string one, string other) {
            return string.Equals(one, other, StringComparison.OrdinalIgnoreCase);
        }

        // Returns the UTC date as yyyy-MM-dd, which sorts as text.
        public static string DaysAgo(int days) {
            return DateTime.UtcNow.AddDays(-days).ToString("s").Substring(0, 10);
        }

        public static string Today() { return DaysAgo(0); }
    }
}
