// Reads the access tokens of the users who are logged on. The agent takes users' groups from
// these, because a user can alter the registry but not a token.
namespace Wprn {
    using System;
    using System.ComponentModel;
    using System.Runtime.InteropServices;

    static class Sessions {
        // WTS_SESSION_INFOW.
        [StructLayout(LayoutKind.Sequential)]
        struct Session {
            public int Id;
            public IntPtr Station;
            public int State;
        }

        const int PrivilegeNotHeld = 1314;

        [DllImport("wtsapi32.dll", SetLastError = true)]
        static extern bool WTSEnumerateSessionsW(
            IntPtr server, int reserved, int version, out IntPtr sessions, out int count);
        [DllImport("wtsapi32.dll", SetLastError = true)]
        static extern bool WTSQueryUserToken(int session, out IntPtr token);
        [DllImport("wtsapi32.dll")]
        static extern void WTSFreeMemory(IntPtr memory);
        [DllImport("kernel32.dll")]
        static extern bool CloseHandle(IntPtr handle);

        // Calls `use` with each user's token, which is valid until `use` returns.
        // Throws unless the caller is SYSTEM.
        public static void ForEachToken(Action<IntPtr> use) {
            IntPtr sessions, token;
            int count;
            int size = Marshal.SizeOf(typeof(Session));
            if (!WTSEnumerateSessionsW(IntPtr.Zero, 0, 1, out sessions, out count))
                throw new Win32Exception();
            try {
                for (int index = 0; index < count; index++) {
                    int sessionId = Marshal.ReadInt32(sessions, index * size);
                    if (!WTSQueryUserToken(sessionId, out token)) {
                        int error = Marshal.GetLastWin32Error();
                        if (error == PrivilegeNotHeld) throw new Win32Exception(error);
                        continue; // Nobody is logged on to this session.
                    }
                    try {
                        use(token);
                    } finally {
                        CloseHandle(token);
                    }
                }
            } finally {
                WTSFreeMemory(sessions);
            }
        }
    }
}
