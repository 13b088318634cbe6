// The machine step, which runs as SYSTEM: it checks in with the server, applies the plan that
// comes back, and reports what has changed.
namespace Wprn {
    using System;
    using System.Collections.Generic;
    using System.IO;
    using System.Linq;

    class MachineStep {
        public const string HowToTrust = "A member of Driver publishers can turn on "
            + "\"Trust its publisher\" on the driver package's page in WPRN.";
        public const string ProxyWarning =
            "This PC reaches the server only through a proxy, which hides the PC's address. "
            + "So it gets no printers that are assigned by network, and no printers are removed. "
            + "Let the PC reach the server directly.";
        const string TcpipKey =
            @"HKEY_LOCAL_MACHINE\SYSTEM\CurrentControlSet\Services\Tcpip\Parameters";
        const string GroupPolicyKey =
            @"HKEY_LOCAL_MACHINE\SOFTWARE\Microsoft\Windows\CurrentVersion"
            + @"\Group Policy\State\Machine";
        const int MaxUsers = 30, DaysUsersAreKept = 30, MaxGroups = 600;
        const int MaxCheckInBytes = 1000000, MaxTextLength = 300, MaxNetBiosNameLength = 15;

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
                CheckIn checkIn = BuildCheckIn(true);
                Plan plan = Send(checkIn);
                bool succeeded = Apply(plan);
                if (IsUpToDate(checkIn)) {
                    store.Log("Checked in.");
                } else {
                    checkIn.Printers = ReportPrinters();
                    checkIn.Problem = state.Problem;
                    Send(checkIn);
                    store.Log("Reported the changes.");
                }
                return succeeded ? 0 : 1;
            } catch (Exception error) {
                state.Trouble = error.Message;
                state.TroubleDay = Data.Today();
                store.Save();
                store.Log(error.Message);
                return 1;
            }
        }

        // Returns whether the check-in that was sent still describes this PC's printers.
        bool IsUpToDate(CheckIn sent) {
            return sent.Problem == state.Problem
                && Data.ToJson(sent.Printers).SequenceEqual(Data.ToJson(ReportPrinters()));
        }

        // Makes the PC match the plan, and returns whether everything succeeded.
        bool Apply(Plan plan) {
            try {
                Drivers drivers = new Drivers(windows, store, "", HowToTrust);
                drivers.RetriesRefusedDriversDaily = true;
                Printers printers = new Printers(windows, store, drivers, Printers.AgentOwner);
                printers.Apply(plan);
                if (plan.IsByProxy) Problem = ProxyWarning;
                Problem = string.Join(" ", printers.Losses.Concat(new[] { Problem })).Trim();
                WriteOrders(plan, printers);
            } catch (Exception error) {
                Problem = error.Message;
                store.Log(Problem);
            }
            state.Problem = Problem;
            store.Save();
            return Problem == "" && ReportPrinters().All(each => each.Error == "");
        }

        // Sends the check-in and returns the plan. If the plan brings a newer key, saves that key.
        public Plan Send(CheckIn checkIn) {
            bool hasNewerKey = state.Key != null && state.Replaced.Modulus == site.Key.Modulus;
            Key key = hasNewerKey ? state.Key : site.Key;
            Plan plan = Server.RequestPlan(site.Url, key, checkIn);
            if (plan.NextKey != null) {
                state.Key = plan.NextKey;
                state.Replaced = site.Key;
                store.Save();
            }
            return plan;
        }

        // Describes this PC, its users and its printers. Only SYSTEM can read who is logged on,
        // so any other caller gets the users of the last run.
        public CheckIn BuildCheckIn(bool isSystem) {
            bool hasRecentTrouble = string.CompareOrdinal(state.TroubleDay, Data.DaysAgo(1)) >= 0;
            CheckIn checkIn = new CheckIn {
                Name = windows.ReadValue(TcpipKey, "Hostname"),
                Domain = windows.ReadValue(TcpipKey, "Domain"),
                Dn = windows.ReadValue(GroupPolicyKey, "Distinguished-Name"),
                Architecture = windows.Architecture,
                Agent = site.Version,
                Printers = ReportPrinters(),
                Problem = state.Problem,
                Check = state.Check,
                Trouble = hasRecentTrouble ? state.TroubleDay + ": " + state.Trouble : ""
            };
            RefreshComputerGroups(checkIn);
            if (isSystem) RefreshUsers();
            // If Windows does not give the ID, keep the last one, or the PC would lose printers.
            state.EntraDeviceId = Entra.DeviceId() ?? state.EntraDeviceId;
            checkIn.EntraDeviceId = state.EntraDeviceId;
            checkIn.IsProtected = windows.IsInProtectedPrintMode;
            checkIn.Groups = state.Groups;
            checkIn.Users = state.Users.ToList();
            while (checkIn.Users.Count > 0 && Data.ToJson(checkIn).Length > MaxCheckInBytes) {
                checkIn.Users.RemoveAt(checkIn.Users.Count - 1);
                Problem = "This PC's users are in so many groups that only the latest "
                    + checkIn.Users.Count + " users get their printers.";
            }
            return checkIn;
        }

        // Asks the domain for the computer's groups, because SYSTEM's own token lacks them.
        void RefreshComputerGroups(CheckIn checkIn) {
            if (checkIn.Dn == "") {
                state.Groups = new List<string>(); // The PC is in no domain.
                return;
            }
            string account = Truncate(checkIn.Name, MaxNetBiosNameLength) + "$@" + checkIn.Domain;
            try {
                state.Groups = windows.Groups(account, state.Groups).Take(MaxGroups).ToList();
            } catch (Failure failure) {
                store.Log(failure.Message + " The agent uses the groups from its last run.");
                if (state.Groups.Count == 0) {
                    Problem = "Printers that are assigned to this computer's groups "
                        + "cannot be installed. " + failure.Message;
                }
            }
        }

        // Records the users who are logged on, and forgets those not seen for a long time.
        // Others are kept, or their printers would be removed whenever they log off.
        void RefreshUsers() {
            List<string> loggedOn = new List<string>();
            try {
                Sessions.ForEachToken(token => RecordUser(token, loggedOn));
            } catch (Exception error) {
                Problem = "Printers that are assigned to users' groups cannot be installed. "
                    + error.Message;
                store.Log(Problem);
            }
            string oldestDay = Data.DaysAgo(DaysUsersAreKept);
            state.Users = state.Users
                .Where(each => string.CompareOrdinal(each.LastSeen, oldestDay) >= 0)
                .OrderByDescending(each => loggedOn.Contains(each.Sid))
                .ThenByDescending(each => each.LastSeen)
                .ThenBy(each => each.Sid)
                .Take(MaxUsers)
                .ToList();
        }

        void RecordUser(IntPtr token, List<string> loggedOn) {
            try {
                IEnumerable<string> knownGroups = state.Users.SelectMany(each => each.Groups);
                List<string> groups = windows.GroupsInToken(token, knownGroups);
                string sid = groups[0].Split('=')[0];
                loggedOn.Add(sid);
                state.Users.RemoveAll(each => each.Sid == sid);
                state.Users.Add(new User {
                    Sid = sid,
                    LastSeen = Data.Today(),
                    Error = Truncate(ReadUserValue(sid, "Error"), MaxTextLength),
                    Groups = groups
                        .Take(MaxGroups)
                        .Select(each => Truncate(each, MaxTextLength))
                        .ToList()
                });
            } catch (Failure failure) {
                store.Log(failure.Message); // One user's failure must not stop the others.
            }
        }

        // Returns a registry value that the user step wrote for this user. The user can write
        // anything there, so the value may be reported, but never acted on.
        public string ReadUserValue(string sid, string name) {
            try {
                return windows.ReadValue(@"HKEY_USERS\" + sid + UserStep.Subkey, name);
            } catch (Failure) {
                return "";
            }
        }

        static string Truncate(string text, int maxLength) {
            return text.Substring(0, Math.Min(text.Length, maxLength));
        }

        List<Installed> ReportPrinters() {
            return state.Records
                .Where(each => each.Owner == Printers.AgentOwner)
                .Select(each => new Installed {
                    Id = each.Id,
                    Driver = each.Driver,
                    Version = each.Version,
                    IsDone = each.IsDone,
                    Error = each.Error,
                    DefaultsBy = each.DefaultsBy,
                    Note = each.Note,
                    ClassReason = each.ClassReason
                })
                .ToList();
        }

        // Writes orders.json for the user step, and starts that step if the file has changed.
        void WriteOrders(Plan plan, Printers printers) {
            Orders orders = new Orders { Defaults = plan.Defaults };
            foreach (Printer wanted in plan.Printers) {
                if (wanted.IsOffer) continue;
                Queue queue = printers.QueueOf(wanted);
                if (queue == null) continue;
                Record record = printers.Records.First(each => each.Id == wanted.Id);
                orders.Printers.Add(new Order {
                    Id = wanted.Id,
                    Name = queue.Name,
                    Replaces = wanted.Replaces,
                    Settings = record.UserSettings,
                    Stamp = record.UserSettings == "" ? "" : record.Stamp,
                    FormerNames = record.FormerNames
                        .Where(each => !printers.Exists(each))
                        .Union(printers.OldQueuesOf(wanted))
                        .ToList()
                });
            }
            string path = Path.Combine(store.Folder, UserStep.OrdersFile);
            bool hasChanged = Store.WriteAtomically(path, Data.ToJson(orders));
            if (!hasChanged) return;
            try {
                Setup.StartUserTask(windows);
            } catch (Failure failure) {
                store.Log(failure.Message + " The task runs at the next logon.");
            }
        }
    }
}
