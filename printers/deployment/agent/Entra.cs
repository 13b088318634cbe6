// Reads the ID by which Entra ID knows this PC. A user's ID needs no call: the user's SID holds it.
namespace Wprn {
    using System;
    using System.Runtime.InteropServices;

    static class Entra {
        // The first fields of DSREG_JOIN_INFO.
        [StructLayout(LayoutKind.Sequential)]
        struct JoinInfo { public int Type; public IntPtr Certificate, DeviceId; }

        const int DeviceJoin = 1; // The other kind is a user's own work account.

        [DllImport("netapi32.dll")]
        static extern int NetGetAadJoinInformation(IntPtr tenant, out IntPtr info);
        [DllImport("netapi32.dll")]
        static extern void NetFreeAadJoinInformation(IntPtr info);

        // Returns "" for a PC that is not joined, and null if Windows does not say.
        public static string DeviceId() {
            IntPtr pointer;
            try {
                if (NetGetAadJoinInformation(IntPtr.Zero, out pointer) < 0) return null;
            } catch (EntryPointNotFoundException) {
                return ""; // This Windows is older than Entra ID.
            }
            if (pointer == IntPtr.Zero) return "";
            try {
                JoinInfo info = (JoinInfo)Marshal.PtrToStructure(pointer, typeof(JoinInfo));
                return info.Type == DeviceJoin ? Marshal.PtrToStringUni(info.DeviceId) : "";
            } finally {
                NetFreeAadJoinInformation(pointer);
            }
        }
    }
}
