//! A class, as an open frame's option and a class frame's body have it.

use std::num::NonZeroU16;

use crate::tunnel::class::{Class, Priority};

/// One byte of priority, two of weight and four of group, and then the name.
pub(in crate::tunnel) fn emit_class(class: &Class) -> Vec<u8> {
    let priority = match class.priority {
        Priority::Normal => 0,
        Priority::Low => 1,
        Priority::High => 2,
    };
    let weight = class.weight.map_or(0, NonZeroU16::get);
    let name = shorten(class.name.as_deref().unwrap_or_default());
    [&[priority][..], &weight.to_be_bytes(), &class.group.to_be_bytes(), name.as_bytes()].concat()
}

/// `None` if it is too short. A priority that we do not know counts as normal.
pub(in crate::tunnel) fn parse_class(bytes: &[u8]) -> Option<Class> {
    let (&priority, rest) = bytes.split_first()?;
    let (&weight, rest) = rest.split_first_chunk()?;
    let (&group, name) = rest.split_first_chunk()?;
    Some(Class {
        name: (!name.is_empty()).then(|| shorten(&String::from_utf8_lossy(name)).into()),
        priority: match priority {
            1 => Priority::Low,
            2 => Priority::High,
            _ => Priority::Normal,
        },
        weight: NonZeroU16::new(u16::from_be_bytes(weight)),
        group: u32::from_be_bytes(group),
    })
}

fn shorten(name: &str) -> &str {
    let end = (0..=Class::MAX_NAME_LEN).rfind(|&end| name.is_char_boundary(end));
    &name[..end.unwrap_or(0)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_class_round_trips_and_a_name_is_cut_between_characters() {
        let class = Class {
            name: Some("wal".into()),
            priority: Priority::High,
            weight: NonZeroU16::new(30),
            group: 7,
        };
        assert_eq!(emit_class(&class), b"\x02\x00\x1E\x00\x00\x00\x07wal");
        assert_eq!(parse_class(&emit_class(&class)), Some(class));
        assert_eq!((parse_class(&[0; 7]), parse_class(&[0; 6])), (Some(Class::default()), None));
        let garbled = parse_class(&[0xFF; 200]).unwrap();
        assert_eq!((garbled.name.unwrap().len(), garbled.priority), (63, Priority::Normal));
    }
}
