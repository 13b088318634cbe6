// Tries on a real PC each thing that the agent needs of Windows, and names the step that fails.
namespace Wprn {
    using System;
    using System.Linq;

    class SelfCheck {
        const string Owner = "check";

        readonly Windows windows;
        readonly Store store;

        public SelfCheck(Windows windows, Store store) {
            this.windows = windows;
            this.store = store;
        }

        public int Run() {
            MachineStep machine = null;
            CheckIn identity = null;
            Plan plan = null;
            Printer sample = null;
            bool passed = Step("The agent is installed", () => {
                if (!Setup.HasTasks(windows)) throw new Failure("Its scheduled tasks are missing. Run install.ps1 first.");
                machine = new MachineStep(windows, store, Setup.SiteIn(store.Private));
            }) && Step("This PC knows who it is", () => {
                identity = machine.Describe();
                if (identity.Name == "") throw new Failure("Its name is not in the registry.");
                if (machine.Problem != "") throw new Failure(machine.Problem);
                windows.Say(identity.Name + ", " + identity.Architecture + ", " + identity.Groups.Count + " groups, " + identity.Users.Count + " users. " + identity.Dn);
            }) && Step("The server gives a signed plan", () => {
                plan = machine.Ask(identity);
                sample = plan.Printers.Where(each => !each.IsOffer && each.Problem == "").OrderBy(each => each.Settings == "").FirstOrDefault();
                if (sample == null) throw new Failure("It has no printer that this PC can install. Assign one, best with a default such as two-sided.");
            });
            // Both are tried, as the second says more about why the first failed.
            passed = passed && Step("The agent's own last run, as SYSTEM, had no error", () => {
                Record own = store.State.Records.Where(each => each.Owner == Printers.Agent).OrderBy(each => each.Error == "").FirstOrDefault();
                if (store.State.Problem != "") throw new Failure(store.State.Problem);
                if (own == null) throw new Failure("It has not run with this plan. " + store.State.Trouble + " Start the task " + Setup.MachineTask + ", and check again.");
                if (own.Error != "") throw new Failure(own.Error);
            }) & TryPrinter(plan, sample);
            windows.Say(passed ? "All steps passed. Now print a page, and see that the defaults hold." : "A step failed.");
            return passed ? 0 : 1;
        }

        // On a printer of its own, so that those in use are not touched.
        bool TryPrinter(Plan plan, Printer sample) {
            plan.Printers = new[] { sample }.ToList();
            sample.Id = Owner;
            sample.Name = "WPRN check";
            bool passed = Step("A driver is staged, a printer added, and its defaults set", () => Apply(plan))
                && Step("The printer is renamed and changed", () => {
                    sample.Name = "WPRN check renamed";
                    sample.Location = "Elsewhere";
                    Apply(plan);
                });
            return Step("The printer is removed", () => Apply(new Plan())) && passed;
        }

        void Apply(Plan plan) {
            Printers printers = new Printers(windows, store, new Drivers(windows, store, "", MachineStep.HowToTrust), Owner);
            printers.Apply(plan);
            foreach (Record record in printers.Records.Where(each => each.Error != "")) throw new Failure(record.Error);
            printers = new Printers(windows, store, null, Owner);
            if (plan.Printers.Any(each => printers.QueueOf(each) == null))
                throw new Failure("Windows does not list the printer under the name and port that it was given.");
        }

        bool Step(string name, Action work) {
            try {
                work();
                windows.Say("ok      " + name);
                return true;
            } catch (Exception error) {
                windows.Say("FAILED  " + name + ": " + error.Message);
                return false;
            }
        }
    }
}
