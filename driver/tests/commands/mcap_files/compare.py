"""Usage: compare.py OURS [ORIGINAL]

Checks the checksums, summary and indexes of OURS, and that it holds what ORIGINAL does.
Prints the number of messages.
"""

import sys

from mcap.reader import SeekingReader
from mcap.records import Channel, Header, Message, Metadata, Schema
from mcap.stream_reader import StreamReader


def contents(path):
    """What the file holds, read from front to back."""
    with open(path, "rb") as file:
        records = list(StreamReader(file, validate_crcs=True).records)

    def all_of(kind):
        return [record for record in records if isinstance(record, kind)]

    return {
        "profile": all_of(Header)[0].profile,
        "schemas": {schema.id: schema for schema in all_of(Schema)},
        "channels": {channel.id: channel for channel in all_of(Channel)},
        "metadata": all_of(Metadata),
        "messages": sorted(all_of(Message), key=lambda message: message.log_time),
    }


def expect(what, found, wanted):
    if found != wanted:
        sys.exit(f"{what}: found {found!r}, wanted {wanted!r}")


def main(path, original=None):
    ours = contents(path)
    with open(path, "rb") as file:
        reader = SeekingReader(file, validate_crcs=True)
        summary = reader.get_summary()
        expect("has chunk indexes", bool(summary.chunk_indexes), True)
        expect("count", summary.statistics.message_count, len(ours["messages"]))
        expect("summary's channels", summary.channels, ours["channels"])
        expect("summary's schemas", summary.schemas, ours["schemas"])
        expect("indexed metadata", list(reader.iter_metadata()), ours["metadata"])
        indexed = [message for _, _, message in reader.iter_messages()]
        expect("indexed messages", indexed, ours["messages"])
    if original:
        for part, wanted in contents(original).items():
            expect(part, ours[part], wanted)
    print(len(ours["messages"]))


if __name__ == "__main__":
    main(*sys.argv[1:])
