# Installs a printer and its driver. Run it as an administrator; it is safe to run again.
# -TrustPublisher adds the driver's signer to this PC's trusted publishers, so that none is asked.
# It exits with 3010 if Windows wants a restart.
param([switch]$TrustPublisher)

{% include "printers/scripts/common.ps1" with task="install" %}exit $result
