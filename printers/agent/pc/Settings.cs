// Parses a printer's defaults from a BIN file: a record with a DEVMODE, and then a record for each
// registry value. printers/protocol/windows/bin_file.py writes these files.
namespace Wprn {
    using System;
    using System.Collections.Generic;
    using System.Linq;
    using System.Text;

    class RegistryValue {
        public string Key, Name;
        public int Type;
        public byte[] Data;
    }

    class Settings {
        const int FirstRecordOffset = 8;
        // A record begins with six 32-bit numbers. These are their indexes.
        const int RecordSize = 0, ValueType = 1, KeyOffset = 2, NameOffset = 3;
        const int DataOffset = 4, DataSize = 5;
        // The offsets of dmDriverExtra and dmFields in a DEVMODEW, from wingdi.h.
        const int PrivateSizeOffset = 70, FieldsOffset = 72;

        // A 16-bit field of a DEVMODEW. It is set if dmFields has its flag.
        class Field {
            public string Name;
            public int Offset, Flag;
        }

        // The names are stored in Record.DefaultNames and compared later, so they must not change.
        static readonly Field[] Fields = {
            new Field { Name = "orientation", Offset = 76, Flag = 0x1 },
            new Field { Name = "paper", Offset = 78, Flag = 0x2 },
            new Field { Name = "copies", Offset = 86, Flag = 0x100 },
            new Field { Name = "tray", Offset = 88, Flag = 0x200 },
            new Field { Name = "quality", Offset = 90, Flag = 0x400 },
            new Field { Name = "colour", Offset = 92, Flag = 0x800 },
            new Field { Name = "duplex", Offset = 94, Flag = 0x1000 },
            new Field { Name = "collate", Offset = 100, Flag = 0x8000 }
        };

        public readonly byte[] DevMode;
        public readonly List<RegistryValue> Values = new List<RegistryValue>();

        public Settings(byte[] bin) {
            DevMode = ReadData(bin, FirstRecordOffset);
            int record = FirstRecordOffset + ReadNumber(bin, FirstRecordOffset, RecordSize);
            while (record < bin.Length) {
                Values.Add(new RegistryValue {
                    Key = ReadText(bin, record, KeyOffset),
                    Name = ReadText(bin, record, NameOffset),
                    Type = ReadNumber(bin, record, ValueType),
                    Data = ReadData(bin, record)
                });
                record += ReadNumber(bin, record, RecordSize);
            }
        }

        // The names of everything that this file sets. If a later file lacks one of these names,
        // that setting must go back to the driver's own value.
        public List<string> Names {
            get {
                List<string> names = ChosenFields.Select(each => each.Name).ToList();
                bool hasPrivatePart = BitConverter.ToInt16(DevMode, PrivateSizeOffset) != 0;
                if (hasPrivatePart) names.Add("private settings");
                return names.Concat(Values.Select(each => each.Key + @"\" + each.Name)).ToList();
            }
        }

        // Returns the names of the chosen fields in which two DEVMODEs differ, with commas between.
        // If `other` is null, all of the chosen fields differ.
        public string Differences(byte[] one, byte[] other) {
            IEnumerable<string> names = ChosenFields
                .Where(each => other == null || ReadField(one, each) != ReadField(other, each))
                .Select(each => each.Name);
            return string.Join(", ", names);
        }

        // The fields that this file's DEVMODE sets.
        IEnumerable<Field> ChosenFields {
            get {
                int flags = BitConverter.ToInt32(DevMode, FieldsOffset);
                return Fields.Where(each => (flags & each.Flag) != 0);
            }
        }

        static short ReadField(byte[] devMode, Field field) {
            return BitConverter.ToInt16(devMode, field.Offset);
        }

        // Returns one of the six numbers of the record that begins at the offset `record`.
        static int ReadNumber(byte[] bin, int record, int index) {
            return BitConverter.ToInt32(bin, record + 4 * index);
        }

        // Returns the text that runs from one of the record's offsets to the next.
        static string ReadText(byte[] bin, int record, int index) {
            int start = ReadNumber(bin, record, index);
            int size = ReadNumber(bin, record, index + 1) - start;
            return Encoding.Unicode.GetString(bin, record + start, size).TrimEnd((char)0);
        }

        static byte[] ReadData(byte[] bin, int record) {
            int start = record + ReadNumber(bin, record, DataOffset);
            int size = ReadNumber(bin, record, DataSize);
            return bin.Skip(start).Take(size).ToArray();
        }
    }
}
