// Does under Mono what windows.ps1 does: it passes each action on, here to windows.py by a pipe.
using System;
using System.Linq;
using System.Net;
using System.Text;

// The system's proxy. Mono's own would never be used for an address on loopback.
class SystemProxy : IWebProxy {
    public ICredentials Credentials { get; set; }
    public Uri GetProxy(Uri target) { return new Uri(Environment.GetEnvironmentVariable("SYSTEM_PROXY")); }
    public bool IsBypassed(Uri target) { return Environment.GetEnvironmentVariable("SYSTEM_PROXY") == null; }
}

static class MonoHost {
    static int Main(string[] given) {
        WebRequest.DefaultWebProxy = new SystemProxy();
        if (given[0] == "agent") return Wprn.Program.Agent(Ask, given[1], given[2], given[3]);
        return Wprn.Program.Single(Ask, given[1], given[2], given[3], given.Skip(5).ToArray(), given[4] == "True");
    }

    static string[] Ask(string action, string[] arguments) {
        Console.WriteLine("? " + action + string.Concat(arguments.Select(each => " " + Convert.ToBase64String(Encoding.UTF8.GetBytes(each)))));
        string[] line = Console.ReadLine().Split(' ');
        string[] answer = line.Skip(1).Select(each => Encoding.UTF8.GetString(Convert.FromBase64String(each))).ToArray();
        if (line[0] != "ok") throw new InvalidOperationException(answer[0]);
        return answer;
    }
}
