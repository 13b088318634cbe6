# Runs a script under PowerShell 7, with stand-ins for Windows' cmdlets that call windows.py. Each
# accepts only parameters that MicrosoftDocs/windows-powershell-docs lists, and is as strict.
param($Script, [switch]$TrustPublisher, $Task)

function global:Ask($action) {
    $texts = $args | ForEach-Object { ' ' + [Convert]::ToBase64String([Text.Encoding]::UTF8.GetBytes("$_")) }
    [Console]::WriteLine("? $action$(-join $texts)")
    $status, $answer = [Console]::ReadLine().Split(' ')
    $answer = @($answer | Where-Object { $null -ne $_ } | ForEach-Object { [Text.Encoding]::UTF8.GetString([Convert]::FromBase64String($_)) })
    if ($status -ne 'ok') { throw $answer[0] }
    $answer
}
function Named($action, $property = 'Name') { Ask $action | ForEach-Object { [pscustomobject]@{ $property = $_ } } }
function Key($path) { $path -replace '^Registry::' }

function Get-Printer {
    [CmdletBinding()] param()
    $cells = @(Ask Printers)
    for ($at = 0; $at -lt $cells.Count; $at += 5) {
        $location, $comment = $cells[($at + 3), ($at + 4)] | ForEach-Object { if ($_) { $_ } else { $null } }
        [pscustomobject]@{ Name = $cells[$at]; PortName = $cells[$at + 1]; DriverName = $cells[$at + 2]; Location = $location; Comment = $comment }
    }
}
function Add-Printer {
    param(
        [Parameter(Mandatory, ParameterSetName = 'port')][Parameter(ParameterSetName = 'ipp')][string]$Name,
        [Parameter(Mandatory, ParameterSetName = 'port')][string]$DriverName, [Parameter(Mandatory, ParameterSetName = 'port')][string]$PortName,
        [Parameter(ParameterSetName = 'ipp')][string]$IppURL, [string]$Location, [string]$Comment
    )
    if ($IppURL) { Ask AddIppPrinter $Name $IppURL } else { Ask AddPrinter $Name $DriverName $PortName $Location $Comment }
}
function Start-Sleep { param([Parameter(Mandatory)][int]$Seconds) Ask Sleep $Seconds }
function Set-Printer { param([Parameter(Mandatory)]$InputObject, [string]$DriverName, [string]$Location, [string]$Comment) Ask SetPrinter $InputObject.Name $DriverName $Location $Comment }
# Like the real cmdlets, this one is in a module, so its errors stop a script only with -ErrorAction.
New-Module { function Rename-Printer {
    param([Parameter(Mandatory)]$InputObject, [Parameter(Mandatory)][string]$NewName)
    try { Ask RenamePrinter $InputObject.Name $NewName } catch { $PSCmdlet.WriteError($_) }
} } | Import-Module
function Remove-Printer { param([Parameter(Mandatory)]$InputObject) Ask RemovePrinter $InputObject.Name }
function Get-PrinterDriver {
    [CmdletBinding()] param()
    $cells = @(Ask DriverRows)
    for ($at = 0; $at -lt $cells.Count; $at += 4) {
        [pscustomobject]@{ Name = $cells[$at]; PrinterEnvironment = $cells[$at + 1]; DriverVersion = [uint64]$cells[$at + 2]; InfPath = $cells[$at + 3] }
    }
}
function Add-PrinterDriver { param([Parameter(Mandatory)][string]$Name, [string]$InfPath) if ($InfPath) { Ask AddDriver $Name $InfPath } else { Ask AddClassDriver $Name } }
function Get-PrinterPort { [CmdletBinding()] param() Named Ports }
function Remove-PrinterPort { param([Parameter(Mandatory)]$InputObject) Ask RemovePort $InputObject.Name }
function Add-PrinterPort {
    param(
        [Parameter(Mandatory)][string]$Name,
        [Parameter(Mandatory, ParameterSetName = 'tcp')][string]$PrinterHostAddress, [Parameter(ParameterSetName = 'tcp')][uint32]$PortNumber,
        [Parameter(Mandatory, ParameterSetName = 'tcplpr')][string]$LprHostAddress, [Parameter(Mandatory, ParameterSetName = 'tcplpr')][string]$LprQueueName,
        [Parameter(ParameterSetName = 'tcplpr')][switch]$LprByteCounting
    )
    if ($LprQueueName) { Ask AddLprPort $Name $LprHostAddress $LprQueueName } else { Ask AddPort $Name $PrinterHostAddress $PortNumber }
}
function Get-ScheduledTask { [CmdletBinding()] param([string[]]$TaskName, [string[]]$TaskPath) Named Tasks TaskName | Where-Object { -not $TaskName -or $_.TaskName -in $TaskName } }
function Register-ScheduledTask { param([Parameter(Mandatory)][string]$TaskName, [Parameter(Mandatory)][string]$Xml, [switch]$Force) Ask AddTask $TaskName $Xml }
function Start-ScheduledTask { param([Parameter(Mandatory)][string]$TaskName) Ask StartTask $TaskName }
function Unregister-ScheduledTask { [CmdletBinding(SupportsShouldProcess)] param([string[]]$TaskName) Ask RemoveTask $TaskName[0] }

# Linux has no registry, COM, Windows identity or .exe, and PowerShell 7 needs no list of assemblies.
function Get-ChildItem { [CmdletBinding()] param($LiteralPath, [switch]$Name) Ask Keys (Key $LiteralPath) }
function Test-Path { [CmdletBinding()] param($LiteralPath) @(Ask Values (Key $LiteralPath)).Count -gt 0 }
function New-Item { [CmdletBinding()] param($Path) }
function New-ItemProperty { [CmdletBinding()] param($LiteralPath, $Name, [ValidateSet('String', 'DWord')]$PropertyType, $Value, [switch]$Force) Ask Write (Key $LiteralPath) $Name $PropertyType $Value }
function Get-ItemProperty {
    [CmdletBinding()] param($LiteralPath)
    $cells, $values = @(Ask Values (Key $LiteralPath)), @{}
    for ($at = 0; $at -lt $cells.Count; $at += 2) { $values[$cells[$at]] = $cells[$at + 1] }
    if ($cells) { [pscustomobject]$values }
}
function New-Object {
    param([ValidateSet('WScript.Network')]$ComObject)
    [pscustomobject]@{} |
        Add-Member -PassThru ScriptMethod SetDefaultPrinter { Ask SetDefault $args[0] } |
        Add-Member -PassThru ScriptMethod AddWindowsPrinterConnection { Ask AddConnection $args[0] } |
        Add-Member -PassThru ScriptMethod RemovePrinterConnection { Ask RemoveConnection $args[0] }
}
function Add-Type { param($TypeDefinition, $ReferencedAssemblies) Microsoft.PowerShell.Utility\Add-Type -TypeDefinition $TypeDefinition }
function Read-Groups($account, $token) { if ($token) { Ask TokenGroups $token } else { Ask Groups $account } }
Set-Alias Get-Groups Read-Groups
foreach ($name in 'pnputil.exe', 'expand.exe', 'icacls.exe', 'certutil.exe') {
    Set-Item "function:Start-$name" "`$global:LASTEXITCODE = [int](Ask Run $name @args)"
    Set-Alias "$env:SystemRoot/System32/$name" "Start-$name"
}

$given = @{} + $PSBoundParameters
$given.Remove('Script')
& $Script @given
exit $LASTEXITCODE
