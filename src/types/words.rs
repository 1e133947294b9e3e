//! Counts in words.

use std::fmt::Display;

/// "1 range" or "2 ranges". Where an `s` will not do, give both forms, as in "[range was|ranges were] late".
pub(crate) fn counted(count: impl Display, words: &str) -> String {
    let count = count.to_string();
    let is_one = count == "1";
    if !words.contains('|') {
        return format!("{count} {words}{}", if is_one { "" } else { "s" });
    }
    let parts = words.split(['[', ']']).map(|part| match part.split_once('|') {
        Some((one, _)) if is_one => one,
        Some((_, many)) => many,
        None => part,
    });
    format!("{count} {}", String::from_iter(parts))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_words_agree_with_the_count() {
        assert_eq!([0, 1].map(|it| counted(it, "pose")), ["0 poses", "1 pose"]);
        let words = "[range was|ranges were] late, and [is|are] lost";
        assert_eq!(counted(1, words), "1 range was late, and is lost");
        assert_eq!(counted(11, words), "11 ranges were late, and are lost");
    }
}
