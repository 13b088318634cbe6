// Installs and removes the agent itself.
namespace Wprn {
    using System;
    using System.IO;
    using System.Linq;
    using System.Text;

    static class Setup {
        public const string MachineTask = "WPRN printers", UserTask = "WPRN printers for the user";
        const string VersionFile = "version.txt", SiteFile = "site.json";
        static readonly string[] Tasks = { MachineTask, UserTask };
        static readonly string[] Files = {
            "agent.ps1", "check.ps1", "uninstall.ps1", "windows.ps1", "Agent.cs"
        };

        public static Site ReadSite(string folder) {
            return Data.FromJson<Site>(File.ReadAllBytes(Path.Combine(folder, SiteFile)));
        }

        // Copies the agent from `source` and schedules its tasks. Group Policy runs this at every
        // startup, so it does nothing if this version is already installed.
        public static void Install(Windows windows, Store store, string source) {
            string version = ReadSite(source).Version;
            string versionPath = Path.Combine(store.Folder, VersionFile);
            bool hasVersion = File.Exists(versionPath) && File.ReadAllText(versionPath) == version;
            if (hasVersion && HasTasks(windows)) return;
            File.Delete(versionPath);
            foreach (string name in Files) CopyFile(name, source, store.Folder);
            CopyFile(SiteFile, source, store.PrivateFolder);
            // Each PC checks in at a random minute of the hour, to spread the server's load.
            string minute = (Guid.NewGuid().ToByteArray()[0] % 60).ToString("00");
            AddTask(windows, MachineTask, Path.Combine(source, "machine-task.xml"), minute);
            AddTask(windows, UserTask, Path.Combine(source, "user-task.xml"), minute);
            try {
                StartUserTask(windows);
            } catch (Failure) {
                // Nobody is logged on.
            }
            windows.Call("Starting the agent", "StartTask", MachineTask);
            // The version file comes last, because detect.ps1 takes it as proof of installation.
            Store.WriteAtomically(versionPath, Encoding.ASCII.GetBytes(version));
            store.Log("Installed version " + version + " of the agent.");
        }

        static void CopyFile(string name, string sourceFolder, string targetFolder) {
            byte[] content = File.ReadAllBytes(Path.Combine(sourceFolder, name));
            Store.WriteAtomically(Path.Combine(targetFolder, name), content);
        }

        static void AddTask(Windows windows, string name, string xmlPath, string minute) {
            string xml = File.ReadAllText(xmlPath).Replace("MINUTE", minute);
            windows.Call("Scheduling the task \"" + name + "\"", "AddTask", name, xml);
        }

        public static void StartUserTask(Windows windows) {
            windows.Call("Starting the task \"" + UserTask + "\"", "StartTask", UserTask);
        }

        public static bool HasTasks(Windows windows) {
            return !Tasks.Except(ListTasks(windows)).Any();
        }

        static string[] ListTasks(Windows windows) {
            return windows.Call("Listing scheduled tasks", "Tasks");
        }

        // Removes the agent and its printers, and returns the exit code. Drivers stay, as other
        // printers may use them. So do the records of single printers' scripts.
        public static int Uninstall(Windows windows, Store store) {
            foreach (string name in ListTasks(windows).Intersect(Tasks))
                windows.Call("Removing the task \"" + name + "\"", "RemoveTask", name);
            Printers printers = new Printers(windows, store, null, Printers.AgentOwner);
            printers.Apply(new Plan());
            if (printers.Records.Any()) {
                store.Log("The agent is stopped, but a printer is left. Run uninstall.ps1 again.");
                return 1;
            }
            store.State.Key = null;
            store.State.Replaced = null;
            store.State.Users.Clear();
            store.Save();
            File.Delete(Path.Combine(store.PrivateFolder, SiteFile));
            foreach (string name in new[] { VersionFile, UserStep.OrdersFile }.Concat(Files))
                File.Delete(Path.Combine(store.Folder, name));
            store.Log("Removed the agent.");
            return 0;
        }
    }
}
