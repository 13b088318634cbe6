// One run as SYSTEM: say who this PC is, get its plan, carry that out, and report.
namespace Wprn {
    using System;
    using System.Collections.Generic;
    using System.IO;
    using System.Linq;

    class MachineStep {
        public const string HowToTrust = "A driver publisher can turn on Trust its publisher, on the package's page in WPRN.";
        public const string ByProxy = "It reaches the server only through a proxy, which hides its address. "
            + "So it gets no printers by network, and none are removed. Let it reach the server directly.";
        const string Network = @"HKEY_LOCAL_MACHINE\SYSTEM\CurrentControlSet\Services\Tcpip\Parameters";
        const string Policy = @"HKEY_LOCAL_MACHINE\SOFTWARE\Microsoft\Windows\CurrentVersion\Group Policy\State\Machine";
        const int UsersKept = 30, DaysUsersAreKept = 30, MostGroups = 600, LargestCheckIn = 1000000;

        readonly Windows windows;
        readonly Store store;
        readonly Site site;
        readonly State state;

        // What has failed in this run, apart from any one printer.
        public string Problem = "";

        public MachineStep(Windows windows, Store store, Site site) {
            this.windows = windows;
            this.store = store;
            this.site = site;
            state = store.State;
        }

        public int Run() {
            try {
                CheckIn asked = Describe(true);
                bool isSound = Carry(Ask(asked));
                if (asked.Problem == state.Problem && Data.Write(asked.Printers).SequenceEqual(Data.Write(Report()))) {
                    store.Log("Checked in.");
                } else {
                    asked.Printers = Report();
                    asked.Problem = state.Problem;
                    Ask(asked);
                    store.Log("Reported the changes.");
                }
                return isSound ? 0 : 1;
            } catch (Exception error) {
                state.Trouble = error.Message;
                state.TroubleDay = Data.Day(0);
                store.Save();
                store.Log(error.Message);
                return 1;
            }
        }

        bool Carry(Plan plan) {
            try {
                Drivers drivers = new Drivers(windows, store, "", HowToTrust) { IsPatient = true };
                Printers printers = new Printers(windows, store, drivers, Printers.Agent);
                printers.Apply(plan);
                if (plan.IsByProxy) Problem = ByProxy;
                LeaveOrders(plan, printers);
            } catch (Exception error) {
                store.Log(Problem = error.Message);
            }
            state.Problem = Problem;
            store.Save();
            return Problem == "" && Report().All(each => each.Error == "");
        }

        public Plan Ask(CheckIn checkIn) {
            bool isHandedOn = state.Key != null && state.Replaced.Modulus == site.Key.Modulus;
            Plan plan = Server.Ask(site.Url, isHandedOn ? state.Key : site.Key, checkIn);
            if (plan.NextKey != null) {
                state.Key = plan.NextKey;
                state.Replaced = site.Key;
                store.Save();
            }
            return plan;
        }

        // Only SYSTEM can read who is logged on. For anyone else, the users of the last run count.
        public CheckIn Describe(bool isSystem) {
            CheckIn checkIn = new CheckIn {
                Name = windows.Value(Network, "Hostname"), Domain = windows.Value(Network, "Domain"),
                Dn = windows.Value(Policy, "Distinguished-Name"), Architecture = windows.Architecture,
                Agent = site.Version, Printers = Report(), Problem = state.Problem, Check = state.Check,
                Trouble = string.CompareOrdinal(state.TroubleDay, Data.Day(1)) >= 0 ? state.TroubleDay + ": " + state.Trouble : ""
            };
            try {
                // SYSTEM's own token lacks the computer's groups, so they are asked of the domain.
                string account = checkIn.Name.Substring(0, Math.Min(checkIn.Name.Length, 15)) + "$@" + checkIn.Domain;
                state.Groups = checkIn.Dn == "" ? new List<string>() : windows.Groups(account, state.Groups).Take(MostGroups).ToList();
            } catch (Failure failure) {
                store.Log(failure.Message + " Those of the last run count.");
                if (state.Groups.Count == 0) Problem = "Printers for this computer's groups cannot arrive. " + failure.Message;
            }
            if (isSystem) NoteUsers();
            // If Windows does not say, the last ID counts. Without it the PC would lose printers.
            checkIn.EntraDeviceId = state.EntraDeviceId = Entra.DeviceId() ?? state.EntraDeviceId;
            checkIn.IsProtected = windows.IsInProtectedPrintMode;
            checkIn.Groups = state.Groups;
            checkIn.Users = state.Users.ToList();
            while (checkIn.Users.Count > 0 && Data.Write(checkIn).Length > LargestCheckIn) {
                checkIn.Users.RemoveAt(checkIn.Users.Count - 1);
                Problem = "Its users have so many groups that only the latest " + checkIn.Users.Count + " users get their printers.";
            }
            return checkIn;
        }

        // Users are remembered for a while, or their printers would go whenever they log off.
        void NoteUsers() {
            List<string> loggedOn = new List<string>();
            try {
                Sessions.ForEachToken(token => NoteUser(token, loggedOn));
            } catch (Exception error) {
                store.Log(Problem = "Printers for users' groups cannot arrive. " + error.Message);
            }
            state.Users = state.Users.Where(each => string.CompareOrdinal(each.LastSeen, Data.Day(DaysUsersAreKept)) >= 0)
                .OrderByDescending(each => loggedOn.Contains(each.Sid)).ThenByDescending(each => each.LastSeen).ThenBy(each => each.Sid)
                .Take(UsersKept).ToList();
        }

        void NoteUser(IntPtr token, List<string> loggedOn) {
            try {
                List<string> groups = windows.GroupsInToken(token, state.Users.SelectMany(each => each.Groups));
                string sid = groups[0].Split('=')[0];
                loggedOn.Add(sid);
                state.Users.RemoveAll(each => each.Sid == sid);
                state.Users.Add(new User {
                    Sid = sid, LastSeen = Data.Day(0), Error = Cut(SaidBy(sid, "Error")),
                    Groups = groups.Take(MostGroups).Select(Cut).ToList()
                });
            } catch (Failure failure) {
                store.Log(failure.Message); // One user must not stop the others.
            }
        }

        // Returns what a user's step has noted. A user can write anything there, so it is only reported.
        public string SaidBy(string sid, string name) {
            try {
                return windows.Value(@"HKEY_USERS\" + sid + UserStep.OwnKey, name);
            } catch (Failure) {
                return "";
            }
        }

        static string Cut(string text) { return text.Substring(0, Math.Min(text.Length, 300)); }

        List<Installed> Report() {
            return state.Records.Where(each => each.Owner == Printers.Agent).Select(each => new Installed {
                Id = each.Id, Driver = each.Driver, Version = each.Version, IsDone = each.IsDone, Error = each.Error,
                DefaultsBy = each.DefaultsBy, Note = each.Note, ClassReason = each.ClassReason
            }).ToList();
        }

        void LeaveOrders(Plan plan, Printers printers) {
            Orders orders = new Orders { Defaults = plan.Defaults };
            foreach (Printer wanted in plan.Printers.Where(each => !each.IsOffer && printers.QueueOf(each) != null)) {
                Record record = printers.Records.First(each => each.Id == wanted.Id);
                orders.Printers.Add(new Order {
                    Id = wanted.Id, Name = printers.QueueOf(wanted).Name, Replaces = wanted.Replaces,
                    Settings = record.UserSettings, Stamp = record.UserSettings == "" ? "" : record.Stamp,
                    FormerNames = record.FormerNames.Where(each => !printers.Exists(each)).ToList()
                });
            }
            if (!Store.Put(Path.Combine(store.Folder, UserStep.OrdersFile), Data.Write(orders))) return;
            try {
                windows.Call("Starting the users' step", "StartTask", Setup.UserTask);
            } catch (Failure failure) {
                store.Log(failure.Message + " It runs at the next logon.");
            }
        }
    }
}
