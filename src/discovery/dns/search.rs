//! The search list: which full names a name may stand for, and the first of them that exists.

use hickory_proto::rr::Name;

use super::Failure;

pub struct SearchList {
    pub domains: Vec<String>,
    /// A name with this many dots is tried as it stands before the domains are, and not after.
    pub ndots: usize,
    /// Whether a name with no dot is tried as it stands at all.
    pub tries_single_label: bool,
}

impl Default for SearchList {
    fn default() -> Self {
        Self { domains: Vec::new(), ndots: 1, tries_single_label: true }
    }
}

/// Where a search ended.
#[derive(Clone)]
pub struct Hit<T> {
    pub found: T,
    pub full_name: Name,
    /// A query that failed on the way, for a name that would have won if it exists.
    pub passed_over: Option<Failure>,
}

enum Candidate {
    AsItStands(Name),
    InDomain(Name),
}

impl SearchList {
    /// Asks for each full name in turn, and goes on after a failure where glibc does.
    pub async fn search<T, F>(&self, name: &str, ask: impl Fn(Name) -> F) -> Result<Hit<T>, Failure>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        let mut denial = Failure::NoSuchName;
        let mut passed_over = None;
        let mut skips_domains = false;
        for candidate in self.candidates(name) {
            let full_name = match &candidate {
                Candidate::InDomain(_) if skips_domains => continue,
                Candidate::InDomain(name) | Candidate::AsItStands(name) => name.clone(),
            };
            match ask(full_name.clone()).await {
                Ok(found) => return Ok(Hit { found, full_name, passed_over }),
                Err(Failure::NoSuchName) => {}
                Err(Failure::NoAddress) => denial = Failure::NoAddress,
                Err(failure) => {
                    skips_domains = matches!(candidate, Candidate::InDomain(_))
                        && !matches!(failure, Failure::Server(_));
                    passed_over.get_or_insert(failure);
                }
            }
        }
        Err(passed_over.unwrap_or(denial))
    }

    fn candidates(&self, name: &str) -> Vec<Candidate> {
        let alone = full_name(name, "").map(Candidate::AsItStands);
        if name.ends_with('.') {
            return alone.into_iter().collect();
        }
        let in_domains = self.domains.iter().filter_map(|domain| full_name(name, domain));
        let in_domains = in_domains.map(Candidate::InDomain);
        let dots = name.matches('.').count();
        if dots >= self.ndots {
            return alone.into_iter().chain(in_domains).collect();
        }
        let tries_alone = dots > 0 || self.tries_single_label || self.domains.is_empty();
        in_domains.chain(alone.filter(|_| tries_alone)).collect()
    }
}

/// Labels go in as bytes, since the rules for text refuse names that Docker makes, like `my_db`.
fn full_name(name: &str, domain: &str) -> Option<Name> {
    let labels = name.split('.').chain(domain.split('.')).filter(|label| !label.is_empty());
    Name::from_labels(labels.map(str::as_bytes)).ok()
}
