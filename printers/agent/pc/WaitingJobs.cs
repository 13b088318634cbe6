// Protects the jobs that wait on this PC. Windows deletes a printer's jobs with the printer, and
// a job may not print right with another driver than the one that it was made for.
//
// So such a change first waits for the jobs. One run waits for a minute in all, and then puts the
// change off to a later run. After three days the change is made even so, and that is reported.
namespace Wprn {
    using System;
    using System.Collections.Generic;
    using System.ComponentModel;
    using System.Linq;

    class WaitingJobs {
        const int MaxDays = 3, MaxSecondsPerRun = 60, PauseSeconds = 2;

        readonly Windows windows;
        readonly Waits waits;
        readonly Action<string> onLoss;
        readonly HashSet<string> putOff = new HashSet<string>();
        int secondsLeft = MaxSecondsPerRun;

        // If this is not "", other users' jobs do not count.
        public string User = "";

        // `onLoss` must save `waits`. It is called before a change that may lose jobs is made.
        public WaitingJobs(Windows windows, Waits waits, Action<string> onLoss) {
            this.windows = windows;
            this.waits = waits;
            this.onLoss = onLoss;
        }

        // Waits for the printers' jobs while this run has time. Describes what is left, if any.
        public string Wait(params string[] printers) {
            while (true) {
                string[] obstacles = printers.Select(Obstacle).Where(each => each != "").ToArray();
                if (obstacles.Length == 0 || secondsLeft <= 0)
                    return string.Join(", and ", obstacles);
                windows.Call("Waiting for jobs", "Sleep", PauseSeconds.ToString());
                secondsLeft -= PauseSeconds;
            }
        }

        // Returns once the change may be made, and throws if the change is put off. `change`
        // describes it, like "Removing Hall", and also identifies it from one run to the next.
        public void WaitBefore(string change, params string[] printers) {
            string cause = Wait(printers);
            if (cause == "") return;
            DateTime deadline = Deadline(change);
            if (DateTime.UtcNow < deadline) {
                putOff.Add(change);
                throw new Failure(change + " is put off, because " + cause + ". Let the jobs "
                    + "print, or cancel them. After " + deadline.ToString("u").Substring(0, 16)
                    + " UTC the change is made even so.");
            }
            string loss = Data.Today() + ": Jobs may be lost, so print them again. " + change
                + " went ahead after " + MaxDays + " days, although " + cause + ".";
            waits.Losses.Add(loss);
            onLoss(loss);
        }

        // Ends a run. A change that has been made, or is no longer wanted, waits anew next time.
        public void Finish() {
            foreach (string change in waits.Deadlines.Keys.Except(putOff).ToList())
                waits.Deadlines.Remove(change);
            waits.Losses.RemoveAll(each => string.CompareOrdinal(each, Data.DaysAgo(MaxDays)) < 0);
        }

        DateTime Deadline(string change) {
            long latest = DateTime.UtcNow.AddDays(MaxDays).Ticks;
            long stored;
            // A stored deadline is too late if the PC's clock has been set back since.
            if (!waits.Deadlines.TryGetValue(change, out stored) || stored > latest)
                waits.Deadlines[change] = latest;
            return new DateTime(waits.Deadlines[change], DateTimeKind.Utc);
        }

        // Describes the printer's jobs. Returns "" only if the printer is known to have none.
        string Obstacle(string printer) {
            List<string> owners;
            try {
                owners = Spooler.OwnersOfWaitingJobs(printer);
            } catch (Win32Exception error) {
                return "Windows does not list the jobs for " + printer + " (" + error.Message + ")";
            }
            owners.RemoveAll(each => User != "" && each != "" && !Data.SameName(each, User));
            if (owners.Count == 0) return "";
            string names = string.Join(", ", owners.Where(each => each != "").Distinct());
            return (owners.Count == 1 ? "1 job waits" : owners.Count + " jobs wait")
                + " for " + printer + (names == "" ? "" : " (from " + names + ")");
        }
    }
}
