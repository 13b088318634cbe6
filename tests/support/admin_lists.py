"""The models of the printers app whose lists the admin's tests visit."""

LISTS = [
    "printer",
    "job",
    "computer",
    "assignment",
    "selection",
    "alertrecipient",
    "settingsprofile",
    "registryvalue",
]
