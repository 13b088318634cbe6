// The folder on the PC. Users can read it, but for "private", and only administrators can write.
namespace Wprn {
    using System;
    using System.IO;
    using System.Linq;
    using System.Threading;

    class Store : IDisposable {
        const int LargestLog = 1 << 20, PatienceSeconds = 900;
        // By SID, because their names differ by language.
        const string LocalSystem = "*S-1-5-18", Administrators = "*S-1-5-32-544", Users = "*S-1-5-32-545";

        public readonly string Folder, Private, Work;
        public readonly State State;
        readonly Windows windows;
        readonly FileStream turn;

        public Store(Windows windows, string folder) {
            this.windows = windows;
            Folder = folder;
            Private = Path.Combine(folder, "private");
            Work = Path.Combine(Private, "work");
            if (!File.Exists(Path.Combine(Private, "lock"))) Protect();
            turn = TakeTurn();
            State = Load();
        }

        public void Dispose() { turn.Dispose(); }

        // The state is kept twice, because losing the key in it would lock this PC out.
        public void Save() {
            byte[] json = Data.Write(State);
            Put(Path.Combine(Private, "state-copy.json"), json);
            Put(Path.Combine(Private, "state.json"), json);
        }

        // Whole or not at all, even if the power fails. Returns whether the file changed.
        public static bool Put(string path, byte[] content) {
            if (File.Exists(path) && File.ReadAllBytes(path).SequenceEqual(content)) return false;
            using (FileStream draft = File.Create(path + ".new")) {
                draft.Write(content, 0, content.Length);
                draft.Flush(true);
            }
            if (File.Exists(path)) File.Replace(path + ".new", path, null);
            else File.Move(path + ".new", path);
            return true;
        }

        public void Log(string line) {
            windows.Say(line);
            string path = Path.Combine(Folder, "agent.log");
            try {
                if (File.Exists(path) && new FileInfo(path).Length > LargestLog) {
                    File.Delete(path + ".old");
                    File.Move(path, path + ".old");
                }
                File.AppendAllText(path, DateTime.UtcNow.ToString("u") + " " + line + "\r\n");
            } catch (IOException) {
                // Someone has the log open, which must not stop the work.
            }
        }

        public void EmptyWork() {
            if (Directory.Exists(Work)) {
                // A cabinet can mark its files as read-only.
                foreach (string file in Directory.GetFiles(Work, "*", SearchOption.AllDirectories))
                    File.SetAttributes(file, FileAttributes.Normal);
                Directory.Delete(Work, true);
            }
        }

        void Protect() {
            Directory.CreateDirectory(Private);
            Grant(Folder, Users + ":(OI)(CI)RX");
            Grant(Private);
        }

        void Grant(string path, params string[] more) {
            string[] grants = { path, "/inheritance:r", "/grant:r", LocalSystem + ":(OI)(CI)F", Administrators + ":(OI)(CI)F" };
            if (windows.Run("icacls.exe", grants.Concat(more).ToArray()) != 0)
                throw new Failure("Protecting " + path + " failed.");
        }

        // A file, because any user could take a named mutex and so stop the agent.
        FileStream TakeTurn() {
            for (int waited = 0; ; waited++) {
                try {
                    return new FileStream(Path.Combine(Private, "lock"), FileMode.OpenOrCreate, FileAccess.Write, FileShare.None);
                } catch (IOException) {
                    if (waited == PatienceSeconds) throw new Failure("Another run is still at work. Try again later.");
                    Thread.Sleep(1000);
                }
            }
        }

        State Load() {
            string path = Path.Combine(Private, "state.json");
            State state = Read(path), copy = Read(Path.Combine(Private, "state-copy.json"));
            // The copy is written first, so it is never the older of the two.
            if (copy != null && (state == null || state.Records.Count == 0 || (state.Key == null && copy.Key != null)))
                return copy;
            if (state != null || !File.Exists(path)) return state ?? new State();
            string trouble = "Its records were damaged, so it no longer knows its own printers.";
            return new State { Trouble = trouble, TroubleDay = Data.Day(0) };
        }

        // Returns null if the file is missing or damaged.
        static State Read(string path) {
            if (!File.Exists(path)) return null;
            byte[] json = File.ReadAllBytes(path);
            try {
                State state = Data.Read<State>(json);
                bool isSound = state.Records.All(each => each.Id != null && each.Claims != null)
                    && (state.Key == null || (state.Key.IsSound() && state.Replaced != null));
                return isSound ? state : null;
            } catch (Exception) {
                return null;
            }
        }
    }
}
