# Removes a printer. Its driver stays, as other printers may use it. It is safe to run again.

{% include "printers/scripts/common.ps1" with task="uninstall" %}exit $result
