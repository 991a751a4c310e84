use mupir_core::internal::{Array, Arrays, ClassSize, Search, SitePlan};
use mupir_core::{Memory, Plan, Scheme, Site};

fn class(messages: u32, message_bytes: u64) -> ClassSize {
    ClassSize { messages, message_bytes }
}

fn search(scheme: Scheme) -> Search {
    Search { site: Site::new(1, 5, 3).unwrap(), scheme, message_bytes: None, arrays: Arrays::All }
}

fn planned(scheme: Scheme, classes: &[ClassSize]) -> SitePlan {
    SitePlan::search(&search(scheme), classes, &"30%".parse().unwrap()).unwrap()
}

#[test]
fn a_site_plan_has_a_class_and_its_plans_agree_on_trust_and_sealing() {
    let site = Site::new(10, 5, 3).unwrap();
    let plan = |site, scheme| Plan::new(site, scheme, Memory::default(), Some(9000)).unwrap();
    let usual = plan(site, Scheme::Compact);
    let colluding = plan(site.with_threshold(2, 0).unwrap(), Scheme::Threshold);
    assert!(SitePlan::new(vec![usual.clone(), plan(site, Scheme::Aligned)]).is_some());
    assert_eq!(SitePlan::new(vec![usual.clone(), colluding]), None);
    assert_eq!(SitePlan::new(vec![usual, plan(site, Scheme::Sealed)]), None);
    assert_eq!(SitePlan::new(Vec::new()), None);
    assert!(SitePlan::search(&search(Scheme::Best), &[], &Memory::default()).is_err());
}

#[test]
fn a_plan_is_carried_to_more_messages_with_its_segments() {
    for scheme in [Scheme::Compact, Scheme::Aligned, Scheme::Broadcast] {
        let old = planned(scheme, &[class(10, 9000)]);
        let new = old.carried_to(&[class(20, 9000)], scheme, Arrays::All).unwrap();
        let new = new.largest();
        assert_eq!(new.memory().to_string(), "6");
        assert_eq!(new.cache_bytes(), 2 * old.largest().cache_bytes());
        assert_eq!(Plan::from_bytes(&new.to_bytes()).as_ref(), Some(new));
        assert!(old.keeps_segments(&[class(20, 9000)]));
        assert!(!old.keeps_segments(&[class(20, 9000), class(10, 9001)]));
    }
    assert!(!planned(Scheme::Product, &[class(2, 9000)]).keeps_segments(&[class(3, 9000)]));
}

#[test]
fn a_class_keeps_its_plan_at_another_place_and_a_new_one_gets_the_same_share() {
    let old = planned(Scheme::Compact, &[class(10, 9000), class(30, 700)]);
    let classes = [class(30, 700), class(40, 100)];
    let new = old.carried_to(&classes, Scheme::Aligned, Arrays::All).unwrap();
    assert_eq!(new[0], old[1]);
    assert_eq!(new[1], planned(Scheme::Aligned, &classes)[1]);
}

#[test]
fn carrying_keeps_the_sealing_and_a_given_array() {
    let old = [class(10, 9000)];
    let classes = [class(10, 9000), class(40, 600)];
    let sealed = planned(Scheme::Sealed, &old).carried_to(&classes, Scheme::Best, Arrays::All);
    assert!(sealed.unwrap().iter().all(Plan::is_sealed));
    assert!(planned(Scheme::Best, &old).carried_to(&classes, Scheme::Sealed, Arrays::All).is_err());

    let array = Array::parse(b"* 1\n1 *").unwrap();
    let given = Search { arrays: Arrays::Given(array.clone()), ..search(Scheme::Compact) };
    let given = SitePlan::search(&given, &old, &Memory::OF_ARRAY).unwrap();
    let carried = given.carried_to(&classes, Scheme::Compact, Arrays::All).unwrap();
    assert_eq!(carried[1].given_array(), Some(&array));
}
