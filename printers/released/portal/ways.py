"""The released name of `printers.portal.install_instructions`."""

from printers.portal import install_instructions

Way = install_instructions.Instructions
ways_to_install = install_instructions.instructions_for
