{% load printers %}{% autoescape off %}$PrinterName = {{ printer.name|powershell }}
$Plans = @({% for plan in plans %}
    {{ plan|powershell }}{% endfor %}
)

{{ windows }}
$Code = @'
{{ code }}
'@

if ($IsRedirected) { Start-Native $PSCommandPath @(if ($TrustPublisher) { '-TrustPublisher' }) }
if (-not ('Wprn.Program' -as [type])) { Add-Code $Code $true }
$result = [Wprn.Program]::Single($Windows, '{{ task }}', $Folder, "$PSScriptRoot", $Plans, [bool]$TrustPublisher){% endautoescape %}
