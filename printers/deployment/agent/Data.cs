// What the server sends, what is kept on the PC, and what is reported. All of it is JSON.
namespace Wprn {
    using System;
    using System.Collections.Generic;
    using System.IO;
    using System.Runtime.Serialization.Json;
    using System.Security.Cryptography;

    public class Key {
        public string Modulus, Exponent, Token;

        // It throws if a number is not Base64.
        public bool IsSound() {
            int size = Convert.FromBase64String(Modulus).Length * Convert.FromBase64String(Exponent).Length;
            return size > 0 && !string.IsNullOrEmpty(Token);
        }
    }

    public class Site { public string Url, Version; public Key Key; }

    public class Driver {
        // Id names the driver's files. Sha256 and Size are those of the download that holds them.
        public string Id, Sha256, Url, File = "", Inf, InnerCabinet, Version, Publisher;
        public long Size;
        // CanBeTrusted means that "Trust its publisher" in WPRN would make PCs install it.
        public bool IsTrusted, CanBeTrusted;
    }

    public class Printer {
        public string Id, Name, Location, Comment, Model, Driver, Problem = "";
        // Without a Host, the port is a URL. With a Queue, it is an LPR port.
        public string Port, Host = "", Queue = "";
        public int PortNumber;
        // The hash of its defaults, if it has any. They are at a URL, or here in Base64.
        public string Settings = "", SettingsUrl, SettingsData;
        // With an IppUrl it gets Windows' own class driver, and ClassReason says why.
        public string IppUrl = "", ClassReason = "";
        public bool IsOffer;
        public List<string> Replaces = new List<string>(), FormerPorts = new List<string>();
    }

    public class UserDefault { public string Sid, Printer; }

    public class Plan {
        public string Request, Architecture;
        public List<Driver> Drivers = new List<Driver>();
        public List<Printer> Printers = new List<Printer>();
        public List<UserDefault> Defaults = new List<UserDefault>();
        public Key NextKey;
        // The server saw a proxy's address, so it may have left out printers that this PC is due.
        public bool IsByProxy;
    }

    // A printer is ours only if it has both the name and the port of a claim.
    // A stale printer has defaults that must go, and is to be replaced by a new one.
    // Windows names the port of a class driver's printer itself, so that claim also has the URL.
    public class Claim { public string Name, Port, IppUrl = ""; public bool IsStale; }

    public class Awaited { public string Name, IppUrl; public List<string> PortsBefore; }

    public class Record {
        public string Id, Owner, Driver = "", Version = "", Settings = "", SettingsTried = "", Error = "";
        public List<Claim> Claims = new List<Claim>();
        public List<string> FormerNames = new List<string>();
        public bool IsDone;
        // DefaultsBy is "pc" or "users": whose defaults Windows has accepted. It is empty if neither.
        // UserSettings is the BIN file that each user's step applies, in Base64.
        public string DefaultsBy = "", UserSettings = "", Note = "";
        // It changes whenever Windows may have dropped the defaults, so that users get them again.
        public string Stamp = "";
        // The names of the defaults that have been set. An earlier agent did not keep them.
        public List<string> DefaultNames;
        public string ClassReason = "";
        // Windows has been asked for a class driver's printer, which has not appeared yet.
        public Awaited Awaited;
    }

    public class User {
        public string Sid, LastSeen, Error = "";
        public List<string> Groups = new List<string>();
    }

    public class CheckResult { public string Day, Report; public bool HasPassed; }

    public class State {
        public List<Record> Records = new List<Record>();
        public List<string> Ports = new List<string>(), Groups = new List<string>();
        public List<User> Users = new List<User>();
        public Dictionary<string, string> StagedInfs = new Dictionary<string, string>();
        public Dictionary<string, string> DriverOfModel = new Dictionary<string, string>();
        // The version that Windows gave for each model, right after the agent had installed it.
        public Dictionary<string, string> VersionOfModel = new Dictionary<string, string>();
        public Dictionary<string, string> Refusals = new Dictionary<string, string>();
        // A key that the server has handed on holds until a package brings another than Replaced.
        public Key Key, Replaced;
        // Trouble is the last failed run, and is told for a day. Problem is what failed after the last plan came.
        public string Trouble = "", TroubleDay = "", Problem = "";
        public CheckResult Check;
        public string EntraDeviceId = "";
    }

    public class Installed {
        public string Id, Driver, Version, Error, DefaultsBy, Note, ClassReason;
        public bool IsDone;
    }

    public class CheckIn {
        public string Nonce, Name, Domain, Dn, Architecture, Agent, Trouble, Problem, EntraDeviceId;
        public List<string> Groups;
        public List<User> Users;
        public List<Installed> Printers;
        // Raise this, and Computer.GENERATION with it, when PCs ought to get the new agent.
        public int Generation = 3;
        public bool IsByProxy, IsProtected;
        public CheckResult Check;
    }

    // What the machine's step leaves for each user's step. It names only printers that exist.
    public class Order {
        public string Id, Name, Settings = "", Stamp = "";
        public List<string> Replaces, FormerNames;
    }

    public class Orders {
        public List<UserDefault> Defaults = new List<UserDefault>();
        public List<Order> Printers = new List<Order>();
    }

    // Its message is for people, and says which step failed.
    public class Failure : Exception { public Failure(string message) : base(message) { } }

    public class NoConnection : Failure { public NoConnection(string message) : base(message) { } }

    static class Data {
        public static T Read<T>(byte[] json) {
            return (T)new DataContractJsonSerializer(typeof(T)).ReadObject(new MemoryStream(json));
        }

        public static byte[] Write<T>(T value) {
            MemoryStream json = new MemoryStream();
            new DataContractJsonSerializer(typeof(T)).WriteObject(json, value);
            return json.ToArray();
        }

        public static string Hash(byte[] bytes) { return Hash(new MemoryStream(bytes)); }

        public static string HashFile(string path) {
            using (Stream file = File.OpenRead(path)) return Hash(file);
        }

        static string Hash(Stream stream) {
            // Not the managed SHA-256, which Windows refuses in FIPS mode.
            using (SHA256 sha = new SHA256CryptoServiceProvider())
                return BitConverter.ToString(sha.ComputeHash(stream)).Replace("-", "").ToLowerInvariant();
        }

        // Windows ignores case in the names of printers, ports and drivers.
        public static bool Same(string one, string other) {
            return string.Equals(one, other, StringComparison.OrdinalIgnoreCase);
        }

        public static string Day(int daysAgo) {
            return DateTime.UtcNow.AddDays(-daysAgo).ToString("s").Substring(0, 10);
        }
    }
}
