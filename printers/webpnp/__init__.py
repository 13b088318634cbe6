"""Builds each printer's .webpnp files. On screen, this is "preparing the driver download".

Read the modules in this order:

    states       a printer's build state, and every change of it
    servers      the base URLs and storage that files are built for
    plan         which files a printer should have
    builder      stores those files, and switches clients to them
    tasks        starts builds, for the background worker and for `wprn build_webpnp`
    cleanup      frees storage
    verifying    checks what is stored, for `wprn verify_storage`
    health       says whether this server can hand out drivers
"""
