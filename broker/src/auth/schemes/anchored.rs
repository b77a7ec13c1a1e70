//! What a token's regular expression says about how the paths start that it matches.

/// Every path that the expression matches starts with one of these. `None` if that cannot be told.
pub(super) fn starts(expression: &str) -> Option<Vec<String>> {
    // Flags change what a letter or a `^` matches.
    if expression.replace("(?:", "").contains("(?") {
        return None;
    }
    let mut starts = Vec::new();
    for alternative in split_group(expression)?.0 {
        starts.extend(literal_starts(alternative.strip_prefix('^').filter(|rest| !is_repeated(rest))?)?);
    }
    Some(starts)
}

/// Whether what came before `rest` may be left out or repeated.
fn is_repeated(rest: &str) -> bool {
    rest.starts_with(['?', '*', '+', '{'])
}

/// The alternatives up to the `)` that ends them, and what follows that.
fn split_group(text: &str) -> Option<(Vec<&str>, &str)> {
    let (mut alternatives, mut start, mut depth) = (Vec::new(), 0, 0);
    let mut characters = text.char_indices();
    while let Some((at, character)) = characters.next() {
        match character {
            '\\' => _ = characters.next(),
            // Classes have rules of their own, so those that hold more than plain characters are not read.
            '[' => {
                let (members, _) = text[at + 1..].split_once(']')?;
                if matches!(members, "" | "^") || members.contains(['[', '\\', '(', ')', '|']) {
                    return None;
                }
            }
            '(' => depth += 1,
            ')' if depth > 0 => depth -= 1,
            ')' => return Some(([alternatives, vec![&text[start..at]]].concat(), &text[at + 1..])),
            '|' if depth == 0 => alternatives.push(&text[std::mem::replace(&mut start, at + 1)..at]),
            _ => {}
        }
    }
    alternatives.push(&text[start..]);
    Some((alternatives, ""))
}

fn literal_starts(mut rest: &str) -> Option<Vec<String>> {
    let mut literal = String::new();
    while let Some(character) = rest.chars().next().filter(|&it| it.is_alphanumeric() || "/_-".contains(it)) {
        rest = &rest[character.len_utf8()..];
        if is_repeated(rest) {
            return Some(vec![literal]);
        }
        literal.push(character);
    }

    // One more group is looked into, as in `^sites/(north|south)/`.
    let Some(group) = rest.strip_prefix("(?:").or(rest.strip_prefix('(')) else { return Some(vec![literal]) };
    let (alternatives, after) = split_group(group)?;
    if is_repeated(after) {
        return Some(vec![literal]);
    }
    let mut starts = Vec::new();
    for alternative in alternatives {
        starts.extend(literal_starts(alternative)?.into_iter().map(|start| format!("{literal}{start}")));
    }
    Some(starts)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::starts;

    #[test]
    fn usual_expressions_are_narrowed() {
        assert_eq!(starts("^plant/[a-z]+/").unwrap(), ["plant/"]);
        assert_eq!(starts("^sites/(north|south)/|^labs?").unwrap(), ["sites/north", "sites/south", "lab"]);
        assert_eq!(["plant/", "^a|b", "(?i)^a"].map(starts), [None, None, None]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 20_000, rng_seed: RngSeed::Fixed(3755), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn no_path_that_matches_is_ruled_out(
            pieces in vec(prop::sample::select(vec!["a", "b", "/", "|", "|^", "(", ")", "(a|b)", "(?:a|)", "?", "*", "{0}", ".", "[a|]", "[ab]", "\\|", "\\("]), 0..7),
            path in "[ab/|]{0,4}",
        ) {
            let expression = format!("^{}", pieces.concat());
            if let (Ok(regex), Some(starts)) = (regex_lite::Regex::new(&expression), starts(&expression)) {
                prop_assert!(!regex.is_match(&path) || starts.iter().any(|start| path.starts_with(start)), "{}", expression);
            }
        }
    }
}
