// Reads this PC's Entra device ID. A user's Entra ID needs no such call, as the SID contains it.
namespace Wprn {
    using System;
    using System.Runtime.InteropServices;

    static class Entra {
        // The first fields of DSREG_JOIN_INFO.
        [StructLayout(LayoutKind.Sequential)]
        struct JoinInfo {
            public int Type;
            public IntPtr Certificate, DeviceId;
        }

        const int DeviceJoin = 1; // The other type of join is a user's own work account.

        [DllImport("netapi32.dll")]
        static extern int NetGetAadJoinInformation(IntPtr tenant, out IntPtr info);
        [DllImport("netapi32.dll")]
        static extern void NetFreeAadJoinInformation(IntPtr info);

        // Returns the device ID, "" if the PC is not joined, or null if the call fails.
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
