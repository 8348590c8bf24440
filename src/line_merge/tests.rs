use super::Unmergeable::{BothInsert, NoBase, NotText, Overlap, TooLong};
use super::*;

fn merged([base, first, second]: [&[u8]; 3]) -> Result<Vec<u8>, Unmergeable> {
    merge(Some(base), [first, second], Clashes::KeepInsertions, &mut Budget::default())
}

/// Each character is a line.
fn lines(letters: &str) -> Vec<u8> {
    letters.bytes().flat_map(|letter| [letter, b'\n']).collect()
}

#[test]
fn edits_merge_unless_they_touch() {
    for (versions, expected) in [
        (["abcde", "Abcde", "abcdE"], Ok("AbcdE")),
        (["abcde", "bcde", "abcdef"], Ok("bcdef")),
        (["abcde", "aBcde", "aBcdE"], Ok("aBcdE")),
        (["ab", "abx", "aby"], Ok("abxy")),
        (["ab", "a-xb", "a-yb"], Ok("a-x-yb")),
        (["ab", "abx", "abxy"], Ok("abxy")),
        (["", "x", "y"], Ok("xy")),
        (["abcde", "bcdea", "abCde"], Ok("bCdea")),
        (["abc", "aBc", "aXc"], Err(Overlap)),
        (["abc", "Abc", "aBc"], Err(Overlap)),
        (["abc", "ac", "aBc"], Err(Overlap)),
        (["abc", "", "abcd"], Err(Overlap)),
        (["abcdefg", "bcdefga", "bcdefg"], Err(Overlap)),
        (["abcdefg", "bcdefga", "bcdaefg"], Err(Overlap)),
    ] {
        let [base, first, second] = versions.map(lines);
        assert_eq!(merged([&base, &first, &second]), expected.map(lines), "{versions:?}");
    }
}

#[test]
fn the_manner_of_saving_stays_or_follows_the_side_that_changed_it() {
    for [base, first, second, expected] in [
        ["a\r\nb\r\n", "a\r\nb\r\nx\r\n", "a\r\nb\r\ny\r\n", "a\r\nb\r\nx\r\ny\r\n"],
        ["a\rb\rc", "A\rb\rc", "a\rb\rC", "A\rb\rC"],
        ["a\nb\n", "a\r\nb\r\n", "a\nb\ny\n", "a\r\nb\r\ny\r\n"],
        ["a\r\nb\nc\r\n", "A\r\nb\nc\r\n", "a\r\nb\nC\r\n", "A\r\nb\nC\r\n"],
        ["a", "a\r\nx", "a\r\ny", "a\r\nx\r\ny"],
        ["a\nb", "a\nb\n", "A\nb", "A\nb\n"],
        ["a\n", "a\nx", "a\ny\n", "a\nx\ny"],
        ["\u{feff}a\n", "\u{feff}x\na\n", "\u{feff}y\na\n", "\u{feff}x\ny\na\n"],
        ["a\n", "\u{feff}a\n", "y\na\n", "\u{feff}y\na\n"],
    ] {
        let found = merged([base, first, second].map(str::as_bytes)).unwrap();
        assert_eq!(String::from_utf8(found).unwrap(), expected);
    }
    assert_eq!(merged([b"a\n", b"a\n\xe9\n", b"y\na\n"]).unwrap(), b"y\na\n\xe9\n");
}

#[test]
fn utf16_is_text_and_other_bytes_with_a_nul_are_not() {
    for bytes in [u16::to_le_bytes, u16::to_be_bytes] {
        let wide = |text: &str| -> Vec<u8> {
            format!("\u{feff}{text}").encode_utf16().flat_map(bytes).collect()
        };
        let found = merged([&wide("é\r\n"), &wide("é\r\n😀\r\n"), &wide("x\r\né\r\n")]);
        assert_eq!(found, Ok(wide("x\r\né\r\n😀\r\n")));
        assert_eq!(merged([b"a\n", b"a\n\xe9\n", &wide("a\n")]), Err(NotText));
    }
    assert_eq!(merged([b"a\n", b"a\n\0", b"y\na\n"]), Err(NotText));
}

#[test]
fn clashes_are_refused_or_marked_as_asked() {
    let markers = Markers::between("one", "two");
    let run = |base: Option<&str>, clashes| {
        let sides = ["a\nx\nc\nd\n".as_bytes(), b"a\ny\nc\nD\n"];
        let found = merge(base.map(str::as_bytes), sides, clashes, &mut Budget::default());
        found.map(|bytes| String::from_utf8(bytes).unwrap())
    };
    assert_eq!(run(Some("a\nc\nd\n"), Clashes::Refuse), Err(BothInsert));
    assert_eq!(run(None, Clashes::KeepInsertions), Err(NoBase));
    let clash = |one, two| format!("<<<<<<< one\n{one}\n=======\n{two}\n>>>>>>> two\n");
    let marked = run(Some("a\nb\nc\nd\n"), Clashes::Mark(&markers)).unwrap();
    assert_eq!(marked, format!("a\n{}c\nD\n", clash("x", "y")));
    assert!(markers.are_in(marked.as_bytes()) && !markers.are_in(b"<<<<<<< HEAD\n=======\n"));
    let apart = format!("a\n{}c\n{}", clash("x", "y"), clash("d", "D"));
    assert_eq!(run(None, Clashes::Mark(&markers)), Ok(apart));
}

#[test]
fn long_texts_merge_where_little_differs_and_are_given_up_where_much_does() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut noise =
        || -> Vec<u8> { (0..310_000).flat_map(|_| [rng.u8(b'a'..=b'b'), b'\n']).collect() };
    let base = noise();
    let found = merged([&base, &[b"x\n", &*base].concat(), &[&*base, b"y\n"].concat()]);
    assert!(found == Ok([b"x\n", &*base, b"y\n"].concat()));
    let mut shorter = || noise()[..120_000].to_vec();
    assert_eq!(merged([&shorter(), &shorter(), &shorter()]), Err(TooLong));
    let numbers = |first: u32| -> Vec<u8> {
        (first..first + 310_000).flat_map(|n| format!("{n}\n").into_bytes()).collect()
    };
    assert_eq!(merged([&numbers(0), &numbers(1), &numbers(2)]), Err(TooLong));
}

#[test]
fn an_edit_that_meets_none_comes_out_as_it_went_in() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..3000 {
        let mut text =
            || -> Vec<u8> { (0..rng.usize(..12)).map(|_| b"ab\n\n"[rng.usize(..4)]).collect() };
        let (base, edited, other) = (text(), text(), text());
        for sides in [[&base, &edited], [&edited, &base], [&edited, &edited]] {
            assert_eq!(merged([&base, sides[0], sides[1]]).as_ref(), Ok(&edited), "{base:?}");
        }
        assert_eq!(
            merged([&base, &edited, &other]).is_ok(),
            merged([&base, &other, &edited]).is_ok()
        );
    }
}
