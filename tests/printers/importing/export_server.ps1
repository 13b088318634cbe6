# Runs export-server.ps1 under PowerShell 7, with stand-ins for the old server's cmdlets.
param($Script, $Path, $Folder)

function Get-Printer { param([switch]$Full) [pscustomobject]@{ Name = "Büro [1]"; ShareName = 'b1'; Shared = $true; DriverName = 'Acme Laser'; PortName = 'IP_127.0.0.31'; Location = $null } }
function Get-PrinterPort { [pscustomobject]@{ Name = 'IP_127.0.0.31'; PrinterHostAddress = '127.0.0.99'; PortNumber = 9101; Protocol = 'RAW' } }
function Get-PrinterDriver { [pscustomobject]@{ Name = 'Acme Laser'; InfPath = "$Folder/acme.inf_amd64_1/acme.inf" }, [pscustomobject]@{ Name = 'Fax'; InfPath = $null } }
function Start-Process {
    param([ValidateSet('rundll32.exe')]$FilePath, [switch]$Wait, $ArgumentList)
    if ($ArgumentList -notmatch '^printui.dll,PrintUIEntry /q /Ss /n "Büro \[1\]" /a "(.+)"$') { throw $ArgumentList }
    Copy-Item "$Folder/settings.dat" $Matches[1]
}
& $Script -Path $Path
