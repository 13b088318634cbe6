from pathlib import Path
from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.archives.streams import file_sha256
from drivers.management.base import RefusingCommand
from drivers.storage import object_store
from drivers.storage.disk import DiskStore
from drivers.uploads import all_uploads


class Command(RefusingCommand):
    help = "Copy uploaded files between storage and a folder, to back up, restore or move to S3."

    def add_arguments(self, parser: CommandParser) -> None:
        direction = parser.add_mutually_exclusive_group(required=True)
        direction.add_argument("--to", type=Path, metavar="FOLDER", help="copy to this folder")
        direction.add_argument("--from", type=Path, metavar="FOLDER", help="copy from this folder")

    def handle(self, *args: Any, **options: Any) -> None:
        folder = DiskStore(location=(options["to"] or options["from"]).absolute())
        source, target = (object_store(), folder) if options["to"] else (folder, object_store())
        if options["from"]:
            self.claim_storage()
        uploads = all_uploads()
        copied, lost = 0, []
        for upload in uploads:
            if target.sha256_of(upload.key) == upload.sha256:
                continue
            if source.size_of(upload.key) is not None:
                with source.local_copy(upload.key) as original:
                    if file_sha256(original) == upload.sha256:
                        target.put(upload.key, original)
                        copied += 1
                        continue
            lost.append(f"{upload} ({upload.key})")
        self.say(f"Copied {copied} of {len(uploads)} uploads to {target.description}.")
        if lost:
            raise CommandError(
                f"Missing or damaged in {source.description}: {', '.join(lost)}. "
                "Copy from another backup, or upload the same files again."
            )
