//! The page around the charts.

use std::fmt::{self, Write};

use serde::Serialize;

use super::{Chart, Ink, Strips};

/// Text that stays text, in an element or in a quoted attribute.
pub(super) struct Escaped<'a>(pub &'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            '&' => out.write_str("&amp;"),
            '<' => out.write_str("&lt;"),
            '>' => out.write_str("&gt;"),
            '"' => out.write_str("&quot;"),
            // These would turn the rest of a sentence round.
            '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => out.write_char('\u{fffd}'),
            _ => out.write_char(character),
        })
    }
}

/// A figure for a table: large ones lose their decimals, and `None` is blank.
pub(crate) fn rounded(figure: impl Into<Option<f64>>, decimals: usize) -> String {
    match figure.into() {
        None => String::new(),
        Some(figure) if figure.abs() >= 1e7 => format!("{figure:.1e}"),
        Some(figure) if figure.abs() >= 1e3 => format!("{figure:.0}"),
        Some(figure) => format!("{figure:.decimals$}"),
    }
}

/// Writing to a `String` cannot fail, so these methods drop the results.
pub(crate) struct Document {
    html: String,
    /// Where the table of contents goes, if the page has one.
    contents_at: Option<usize>,
    /// Each heading, with its fragment.
    sections: Vec<(String, String)>,
}

impl Document {
    pub(crate) fn new(title: &str) -> Self {
        Self::allowing(title, "")
    }

    /// A page that may hold a `widget`. It still can load nothing.
    pub(crate) fn with_scripts(title: &str) -> Self {
        Self::allowing(title, "; script-src 'unsafe-inline'")
    }

    fn allowing(title: &str, policy: &str) -> Self {
        let title = Escaped(title);
        let html = format!(
            r#"<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'{policy}">
<title>{title}</title><style>{}</style></head><body>
<h1>{title}</h1>
"#,
            include_str!("style.css")
        );
        Self { html, contents_at: None, sections: Vec::new() }
    }

    pub(crate) fn heading(&mut self, text: &str) {
        let fragment =
            text.to_ascii_lowercase().replace(|it: char| !it.is_ascii_alphanumeric(), "-");
        let _ = writeln!(self.html, r#"<h2 id="{fragment}">{}</h2>"#, Escaped(text));
        self.sections.push((text.to_owned(), fragment));
    }

    pub(crate) fn subheading(&mut self, text: &str) {
        let _ = writeln!(self.html, "<h3>{}</h3>", Escaped(text));
    }

    /// Links to every heading of the page, the later ones too.
    pub(crate) fn contents(&mut self) {
        self.contents_at = Some(self.html.len());
    }

    pub(crate) fn paragraph(&mut self, text: &str) {
        let _ = writeln!(self.html, "<p>{}</p>", Escaped(text));
    }

    /// A box with a headline and a list, each in the ink of its gravity.
    pub(crate) fn verdict(&mut self, (ink, headline): (Ink, &str), points: &[(Ink, String)]) {
        let _ =
            write!(self.html, r#"<div class="verdict {ink}"><h2>{}</h2><ul>"#, Escaped(headline));
        for (ink, text) in points {
            let _ = writeln!(self.html, r#"<li class="{ink}"><span>{}</span></li>"#, Escaped(text));
        }
        self.html.push_str("</ul></div>\n");
    }

    /// A part that stays shut until its title is clicked.
    pub(crate) fn folded(&mut self, title: &str, fill: impl FnOnce(&mut Self)) {
        let _ = write!(self.html, "<details><summary>{}</summary>", Escaped(title));
        fill(self);
        self.html.push_str("</details>\n");
    }

    pub(crate) fn terms(&mut self, terms: &[(&str, &str)]) {
        self.html.push_str(r#"<dl class="terms">"#);
        for (term, meaning) in terms {
            let _ = writeln!(self.html, "<dt>{}</dt><dd>{}</dd>", Escaped(term), Escaped(meaning));
        }
        self.html.push_str("</dl>\n");
    }

    /// Our own markup and script. The script finds the data as JSON in the element before it.
    pub(crate) fn widget(
        &mut self,
        markup: &'static str,
        data: &impl Serialize,
        script: &'static str,
    ) {
        // With no `<` left, no text in the data can end its element.
        let json = serde_json::to_string(data).unwrap_or_default().replace('<', "\\u003c");
        let _ = writeln!(
            self.html,
            r#"{markup}<script type="application/json">{json}</script><script>{script}</script>"#
        );
    }

    pub(crate) fn strips(&mut self, strips: &Strips) {
        let _ = strips.write_to(&mut self.html);
    }

    /// Headline figures, each under its name. Blank ones are left out.
    pub(crate) fn figures(&mut self, figures: &[(&str, String)]) {
        self.html.push_str("<dl>");
        for (name, figure) in figures.iter().filter(|(_, figure)| !figure.is_empty()) {
            let _ = write!(
                self.html,
                "<div><dt>{}</dt><dd>{}</dd></div>",
                Escaped(name),
                Escaped(figure)
            );
        }
        self.html.push_str("</dl>\n");
    }

    pub(crate) fn legend(&mut self, entries: &[(Ink, &str)]) {
        self.html.push_str(r#"<p class="legend">"#);
        for (ink, name) in entries {
            let _ = write!(self.html, r#"<span><i class="{ink}"></i>{}</span> "#, Escaped(name));
        }
        self.html.push_str("</p>\n");
    }

    pub(crate) fn charts(&mut self, charts: impl IntoIterator<Item = Chart>) {
        self.html.push_str(r#"<div class="charts">"#);
        let _ = charts.into_iter().try_for_each(|chart| chart.write_to(&mut self.html));
        self.html.push_str("</div>\n");
    }

    /// The first `labels` columns hold text and the rest figures. Blank columns are left out.
    pub(crate) fn table(&mut self, headings: &[&str], labels: usize, rows: &[Vec<String>]) {
        if rows.is_empty() {
            return;
        }
        let is_used = |column: &usize| rows.iter().any(|row| !row[*column].is_empty());
        let columns: Vec<usize> = (0..headings.len()).filter(is_used).collect();
        let line = |out: &mut String, tag: &str, cells: &[&str]| {
            out.push_str("<tr>");
            for &column in &columns {
                let class = if column < labels { r#" class="text""# } else { "" };
                let _ = write!(out, "<{tag}{class}>{}</{tag}>", Escaped(cells[column]));
            }
            out.push_str("</tr>\n");
        };
        self.html.push_str(r#"<div class="scrolls"><table>"#);
        line(&mut self.html, "th", headings);
        for row in rows {
            line(&mut self.html, "td", &row.iter().map(String::as_str).collect::<Vec<_>>());
        }
        self.html.push_str("</table></div>\n");
    }

    pub(crate) fn finish(mut self) -> String {
        if let Some(at) = self.contents_at {
            let link = |(text, fragment): &(String, String)| {
                format!(r##"<a href="#{fragment}">{}</a> "##, Escaped(text))
            };
            let links: String = self.sections.iter().map(link).collect();
            self.html.insert_str(
                at,
                &format!("<nav aria-label=\"Contents\"><b>Contents</b> {links}</nav>\n"),
            );
        }
        self.html + "</body></html>\n"
    }
}
