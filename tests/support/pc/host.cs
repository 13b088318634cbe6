// Stands in for windows.ps1 under Mono. It passes each action to windows.py through a pipe.
using System;
using System.Linq;
using System.Net;
using System.Text;

// Stands in for the system's proxy, because Mono bypasses its own for loopback addresses.
class SystemProxy : IWebProxy {
    static string Url { get { return Environment.GetEnvironmentVariable("SYSTEM_PROXY"); } }

    public ICredentials Credentials { get; set; }
    public Uri GetProxy(Uri target) { return new Uri(Url); }
    public bool IsBypassed(Uri target) { return Url == null; }
}

static class MonoHost {
    static int Main(string[] args) {
        WebRequest.DefaultWebProxy = new SystemProxy();
        string task = args[1], folder = args[2], source = args[3];
        if (args[0] == "agent") return Wprn.Program.Agent(Ask, task, folder, source);
        bool trustsPublisher = args[4] == "True";
        string[] plans = args.Skip(5).ToArray();
        return Wprn.Program.Single(Ask, task, folder, source, plans, trustsPublisher);
    }

    // Writes "? ACTION ARGUMENT...", and reads "ok VALUE..." or "error MESSAGE", in Base64.
    static string[] Ask(string action, string[] arguments) {
        string encoded = string.Concat(arguments.Select(each => " " + Encode(each)));
        Console.WriteLine("? " + action + encoded);
        string[] line = Console.ReadLine().Split(' ');
        string[] answer = line.Skip(1).Select(Decode).ToArray();
        if (line[0] != "ok") throw new InvalidOperationException(answer[0]);
        return answer;
    }

    static string Encode(string text) {
        return Convert.ToBase64String(Encoding.UTF8.GetBytes(text));
    }

    static string Decode(string base64) {
        return Encoding.UTF8.GetString(Convert.FromBase64String(base64));
    }
}
