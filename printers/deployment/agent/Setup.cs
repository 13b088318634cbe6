// Installs and removes the agent itself. Group Policy runs this at every start, so it may do nothing.
namespace Wprn {
    using System;
    using System.IO;
    using System.Linq;
    using System.Text;

    static class Setup {
        public const string MachineTask = "WPRN printers", UserTask = "WPRN printers for the user";
        const string VersionFile = "version.txt";
        static readonly string[] Files = { "agent.ps1", "check.ps1", "uninstall.ps1", "windows.ps1", "Agent.cs" };

        public static Site SiteIn(string folder) { return Data.Read<Site>(File.ReadAllBytes(Path.Combine(folder, "site.json"))); }

        public static void Install(Windows windows, Store store, string source) {
            string version = SiteIn(source).Version, mark = Path.Combine(store.Folder, VersionFile);
            if (File.Exists(mark) && File.ReadAllText(mark) == version && HasTasks(windows)) return;
            File.Delete(mark);
            foreach (string name in Files) Store.Put(Path.Combine(store.Folder, name), File.ReadAllBytes(Path.Combine(source, name)));
            Store.Put(Path.Combine(store.Private, "site.json"), File.ReadAllBytes(Path.Combine(source, "site.json")));
            // Each PC gets a minute of its own, so that a fleet does not ask all at once.
            string minute = (Guid.NewGuid().ToByteArray()[0] % 60).ToString("00");
            Func<string, string> task = name => File.ReadAllText(Path.Combine(source, name)).Replace("MINUTE", minute);
            windows.Call("Scheduling the agent", "AddTask", MachineTask, task("machine-task.xml"));
            windows.Call("Scheduling the users' step", "AddTask", UserTask, task("user-task.xml"));
            try {
                windows.Call("Starting the users' step", "StartTask", UserTask);
            } catch (Failure) {
                // Nobody is logged on.
            }
            windows.Call("Starting the agent", "StartTask", MachineTask);
            // Last, because detection goes by it.
            Store.Put(mark, Encoding.ASCII.GetBytes(version));
            store.Log("Installed the agent " + version + ".");
        }

        public static bool HasTasks(Windows windows) {
            return !new[] { MachineTask, UserTask }.Except(windows.Call("Listing tasks", "Tasks")).Any();
        }

        // Drivers stay, as other printers may use them. So do the records of single printers' scripts.
        public static int Uninstall(Windows windows, Store store) {
            foreach (string name in windows.Call("Listing tasks", "Tasks").Intersect(new[] { MachineTask, UserTask }))
                windows.Call("Removing a task", "RemoveTask", name);
            Printers printers = new Printers(windows, store, null, Printers.Agent);
            printers.Apply(new Plan());
            if (printers.Records.Any()) return 1;
            store.State.Key = store.State.Replaced = null;
            store.State.Users.Clear();
            store.Save();
            File.Delete(Path.Combine(store.Private, "site.json"));
            foreach (string name in new[] { VersionFile, UserStep.OrdersFile }.Concat(Files)) File.Delete(Path.Combine(store.Folder, name));
            store.Log("Removed the agent.");
            return 0;
        }
    }
}
