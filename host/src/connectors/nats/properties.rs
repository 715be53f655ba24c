//! The model matches one subject at a time. What is said of two filters is tried on subjects
//! that are made to tell.

use super::subject::{Filter, check_subject, loops};
use crate::message::{Message, Place, Template};

/// No filter has this token.
const OTHER: &str = " ";

fn matches(filter: &[&str], subject: &[&str]) -> bool {
    match (filter, subject) {
        ([], []) | ([">"], [_, ..]) => true,
        ([a, filter @ ..], [b, subject @ ..]) => (*a == "*" || a == b) && matches(filter, subject),
        _ => false,
    }
}

fn tokens(text: &str) -> Vec<&str> {
    text.split('.').collect()
}

fn filter(text: &str) -> Option<Filter> {
    let all = tokens(text);
    let is_fit = |(at, token): (usize, &&str)| match *token {
        "" => false,
        "*" => true,
        ">" => at + 1 == all.len(),
        _ => !token.contains(|c: char| "*>".contains(c) || c.is_whitespace() || c.is_control()),
    };
    let filter = Filter::try_from(text.to_owned()).ok();
    assert_eq!(filter.is_some(), text.len() <= 2048 && all.iter().enumerate().all(is_fit));
    filter
}

/// Answers whether the first filter matches the subject.
pub(crate) fn check(one: &str, other: &str, subject: &str, template: &str) -> bool {
    let Some(wide) = filter(one) else { return false };
    let (one, two) = (tokens(one), tokens(other));
    if let Some(narrow) = filter(other) {
        // Of each length that matters, the subject that has the tokens which these filters ask for.
        let made_of = |filters: &[&[&str]], length| -> Vec<String> {
            let asked = |at: usize| {
                filters
                    .iter()
                    .filter_map(move |it| it.get(at).copied())
                    .find(|it| !["*", ">"].contains(it))
            };
            (0..length).map(|at| asked(at).unwrap_or(OTHER).into()).collect()
        };
        let fits = |filter, subject: &[String]| {
            matches(filter, &Vec::from_iter(subject.iter().map(String::as_str)))
        };
        let lengths = [one.len(), two.len(), one.len() + two.len()];
        let of_two = lengths.map(|length| made_of(&[&two], length));
        assert_eq!(wide.covers(other), of_two.iter().all(|it| !fits(&two, it) || fits(&one, it)));
        let of_both = lengths.map(|length| made_of(&[&one, &two], length));
        assert_eq!(
            wide.overlaps(&narrow),
            of_both.iter().any(|it| fits(&one, it) && fits(&two, it))
        );
    }
    if filter(subject).is_none() || subject.contains(['*', '>']) {
        return false;
    }
    let is_match = matches(&one, &tokens(subject));
    assert_eq!(wide.covers(subject), is_match);
    let template =
        Template::try_from(template.to_owned()).ok().filter(|it| check_subject(it).is_ok());
    if let Some(template) = template.filter(|it| is_match && loops(it, &wide)) {
        let message =
            Message::new("k", "").with_meta("nats.subject", subject).with_meta("m", subject);
        if let Ok(sent) = template.render(&message, Place::Subject) {
            assert!(matches(&one, &tokens(&sent)), "{sent} does not come back");
        }
    }
    is_match
}

#[cfg(test)]
#[test]
fn matching_covering_and_looping_agree_with_a_model() {
    use crate::properties::seeded::{holds_for, joined};

    let filter = || joined(&["a", "a", "a", "é", "*", "*", "*", "*", ">", ">", "a*", ""], ".", 3);
    let template =
        joined(&["a", "é", "{kind}", "{meta.m*}", "a{meta.m*}", "{meta.nats.subject*}"], ".", 3);
    let inputs = (filter(), filter(), joined(&["a", "a", "é"], ".", 4), template);
    holds_for(4000, inputs, |(one, other, subject, template)| {
        check(&one, &other, &subject, &template)
    });
}
