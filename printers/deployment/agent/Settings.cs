// A printer's defaults, as a BIN file holds them: a DEVMODE, and then registry values.
namespace Wprn {
    using System;
    using System.Collections.Generic;
    using System.Linq;
    using System.Text;

    class RegistryValue { public string Key, Name; public int Type; public byte[] Data; }

    class Settings {
        // DEVMODEW's offsets, from wingdi.h.
        const int PrivateSizeAt = 70, FieldsAt = 72;

        class Field { public string Name; public int At, Flag; }

        static readonly Field[] Fields = {
            new Field { Name = "orientation", At = 76, Flag = 0x1 },
            new Field { Name = "paper", At = 78, Flag = 0x2 },
            new Field { Name = "copies", At = 86, Flag = 0x100 },
            new Field { Name = "tray", At = 88, Flag = 0x200 },
            new Field { Name = "quality", At = 90, Flag = 0x400 },
            new Field { Name = "colour", At = 92, Flag = 0x800 },
            new Field { Name = "duplex", At = 94, Flag = 0x1000 },
            new Field { Name = "collate", At = 100, Flag = 0x8000 }
        };

        public readonly byte[] DevMode;
        public readonly List<RegistryValue> Values = new List<RegistryValue>();

        public Settings(byte[] bin) {
            DevMode = DataOf(bin, 8);
            for (int at = 8 + Number(bin, 8, 0); at < bin.Length; at += Number(bin, at, 0)) {
                Values.Add(new RegistryValue {
                    Key = Text(bin, at, 2), Name = Text(bin, at, 3),
                    Type = Number(bin, at, 1), Data = DataOf(bin, at)
                });
            }
        }

        // Everything that it sets. Whatever a later file no longer names goes back to the driver.
        public List<string> Names {
            get {
                List<string> names = Chosen.Select(each => each.Name).ToList();
                if (BitConverter.ToInt16(DevMode, PrivateSizeAt) != 0) names.Add("private settings");
                return names.Concat(Values.Select(each => each.Key + @"\" + each.Name)).ToList();
            }
        }

        // Returns the names of the chosen defaults in which two DEVMODEs differ.
        public string Differences(byte[] one, byte[] other) {
            Func<Field, bool> differs = each => other == null
                || BitConverter.ToInt16(one, each.At) != BitConverter.ToInt16(other, each.At);
            return string.Join(", ", Chosen.Where(differs).Select(each => each.Name));
        }

        IEnumerable<Field> Chosen {
            get { return Fields.Where(each => (BitConverter.ToInt32(DevMode, FieldsAt) & each.Flag) != 0); }
        }

        // A record opens with its size, its type, three offsets, and the size of its data.
        static int Number(byte[] bin, int record, int index) {
            return BitConverter.ToInt32(bin, record + 4 * index);
        }

        static string Text(byte[] bin, int record, int index) {
            int start = Number(bin, record, index), size = Number(bin, record, index + 1) - start;
            return Encoding.Unicode.GetString(bin, record + start, size).TrimEnd((char)0);
        }

        static byte[] DataOf(byte[] bin, int record) {
            return bin.Skip(record + Number(bin, record, 4)).Take(Number(bin, record, 5)).ToArray();
        }
    }
}
