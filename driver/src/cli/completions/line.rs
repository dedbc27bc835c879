//! A command line that is being typed. Nothing in it is expanded or run.

#[derive(Default)]
pub struct Line {
    /// The finished words, without their quotes.
    pub words: Vec<String>,
    /// The word at the cursor.
    pub last: String,
    /// The quote that is open at the cursor, and where in `last` it opened.
    quote: Option<(char, usize)>,
    /// Where in `last` the part after its last break starts.
    after_break: usize,
}

impl Line {
    /// `breaks` has the characters after which bash replaces only the rest of a word.
    pub fn split(text: &str, breaks: &str) -> Self {
        let (mut line, mut characters) = (Self::default(), text.chars());
        while let Some(c) = characters.next() {
            match (c, line.quote.map(|(quote, _)| quote)) {
                (_, Some(quote)) if c == quote => line.quote = None,
                ('\\', None | Some('"')) => line.last.extend(characters.next()),
                ('\'' | '"', None) => line.quote = Some((c, line.last.len())),
                (' ' | '\t' | '\n', None) => {
                    line.words
                        .extend(Some(std::mem::take(&mut line.last)).filter(|it| !it.is_empty()));
                    line.after_break = 0;
                }
                (':' | '=', None) if breaks.contains(c) => {
                    line.last.push(c);
                    line.after_break = line.last.len();
                }
                _ => line.last.push(c),
            }
        }
        line
    }

    /// What bash must insert to make the last word `name`, which starts with that word.
    pub fn for_bash(&self, name: &str) -> String {
        let mut text = String::new();
        for c in name[self.quote.map_or(self.after_break, |(_, start)| start)..].chars() {
            match (c, self.quote.map(|(quote, _)| quote)) {
                ('\'', Some('\'')) => text.push_str(r"'\''"),
                ('!', Some('"')) => text.push_str(r#""\!""#),
                ('"' | '$' | '`' | '\\', Some('"')) => text.extend(['\\', c]),
                (_, None) if c.is_ascii() && !c.is_alphanumeric() && !"/:._-".contains(c) => {
                    text.extend(['\\', c]);
                }
                _ => text.push(c),
            }
        }
        text
    }
}
