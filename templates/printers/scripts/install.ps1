# Installs a printer and its driver. Run it as an administrator; it is safe to run again.
# -TrustPublisher adds the driver's publisher to this PC's Trusted Publishers, so that Windows
# installs the driver without asking. The script exits with 3010 if Windows needs a restart.
param([switch]$TrustPublisher)

{% include "printers/scripts/common.ps1" with task="install" %}exit $result
