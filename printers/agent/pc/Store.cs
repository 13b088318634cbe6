// The agent's folder on the PC, with its state and its log. Only administrators can write there.
// Users can read everything except the subfolder "private". An open Store holds a lock, so only
// one run uses the state at a time.
namespace Wprn {
    using System;
    using System.IO;
    using System.Linq;
    using System.Threading;

    class Store : IDisposable {
        const int MaxLogBytes = 1 << 20, LockTimeoutSeconds = 900;
        const string LockFile = "lock", StateFile = "state.json", BackupFile = "state-copy.json";
        // Accounts are given to icacls by SID, because their names differ by language.
        const string LocalSystem = "*S-1-5-18";
        const string Administrators = "*S-1-5-32-544";
        const string Users = "*S-1-5-32-545";

        public readonly string Folder, PrivateFolder, WorkFolder;
        public readonly State State;
        readonly Windows windows;
        readonly FileStream heldLock;

        public Store(Windows windows, string folder) {
            this.windows = windows;
            Folder = folder;
            PrivateFolder = Path.Combine(folder, "private");
            WorkFolder = Path.Combine(PrivateFolder, "work");
            if (!File.Exists(Path.Combine(PrivateFolder, LockFile))) CreateFolders();
            heldLock = AcquireLock();
            State = Load();
        }

        public void Dispose() { heldLock.Dispose(); }

        // Saves the state twice, because losing the key in it would lock this PC out.
        public void Save() {
            byte[] json = Data.ToJson(State);
            WriteAtomically(Path.Combine(PrivateFolder, BackupFile), json);
            WriteAtomically(Path.Combine(PrivateFolder, StateFile), json);
        }

        // Writes the whole file or nothing, even if the power fails. Returns whether it changed.
        public static bool WriteAtomically(string path, byte[] content) {
            if (File.Exists(path) && File.ReadAllBytes(path).SequenceEqual(content)) return false;
            string temporary = path + ".new";
            using (FileStream file = File.Create(temporary)) {
                file.Write(content, 0, content.Length);
                file.Flush(true);
            }
            if (File.Exists(path)) File.Replace(temporary, path, null);
            else File.Move(temporary, path);
            return true;
        }

        // Prints the line, and appends it to agent.log.
        public void Log(string line) {
            windows.WriteLine(line);
            string path = Path.Combine(Folder, "agent.log");
            try {
                if (File.Exists(path) && new FileInfo(path).Length > MaxLogBytes) {
                    File.Delete(path + ".old");
                    File.Move(path, path + ".old");
                }
                File.AppendAllText(path, DateTime.UtcNow.ToString("u") + " " + line + "\r\n");
            } catch (IOException) {
                // Someone has the log open, which must not stop the work.
            }
        }

        public void DeleteWorkFolder() {
            if (!Directory.Exists(WorkFolder)) return;
            // A cabinet can mark its files as read-only, which would stop the deletion.
            string[] files = Directory.GetFiles(WorkFolder, "*", SearchOption.AllDirectories);
            foreach (string file in files) File.SetAttributes(file, FileAttributes.Normal);
            Directory.Delete(WorkFolder, true);
        }

        void CreateFolders() {
            Directory.CreateDirectory(PrivateFolder);
            SetPermissions(Folder, Users + ":(OI)(CI)RX");
            SetPermissions(PrivateFolder);
        }

        // Drops inherited permissions, and gives SYSTEM and administrators full control.
        void SetPermissions(string path, params string[] extraGrants) {
            string[] arguments = {
                path, "/inheritance:r", "/grant:r",
                LocalSystem + ":(OI)(CI)F", Administrators + ":(OI)(CI)F"
            };
            if (windows.Run("icacls.exe", arguments.Concat(extraGrants).ToArray()) != 0)
                throw new Failure("Setting the permissions of " + path + " failed.");
        }

        // Waits for any other run to finish. The lock is a file in the private folder, because
        // any user could take a named mutex and so stop the agent.
        FileStream AcquireLock() {
            string path = Path.Combine(PrivateFolder, LockFile);
            for (int waited = 0; ; waited++) {
                try {
                    return new FileStream(
                        path, FileMode.OpenOrCreate, FileAccess.Write, FileShare.None);
                } catch (IOException) {
                    if (waited == LockTimeoutSeconds)
                        throw new Failure("Another WPRN script is still running. Try again later.");
                    Thread.Sleep(1000);
                }
            }
        }

        // Returns the saved state, its backup if the state is damaged, or else an empty state.
        State Load() {
            string path = Path.Combine(PrivateFolder, StateFile);
            State state = ReadState(path);
            State backup = ReadState(Path.Combine(PrivateFolder, BackupFile));
            if (backup != null) {
                // The backup is written first, so it is never the older of the two.
                if (state == null || state.Records.Count == 0) return backup;
                if (state.Key == null && backup.Key != null) return backup;
            }
            if (state != null) return state;
            if (!File.Exists(path)) return new State();
            return new State {
                Trouble = "The agent's file " + StateFile + " was damaged, so the agent no longer "
                    + "knows which printers it has installed.",
                TroubleDay = Data.Today()
            };
        }

        // Returns null if the file is missing or damaged.
        static State ReadState(string path) {
            if (!File.Exists(path)) return null;
            byte[] json = File.ReadAllBytes(path);
            try {
                State state = Data.FromJson<State>(json);
                bool isValid = state.Records.All(each => each.Id != null && each.Claims != null)
                    && (state.Key == null || (state.Key.IsValid() && state.Replaced != null));
                return isValid ? state : null;
            } catch (Exception) {
                return null;
            }
        }
    }
}
