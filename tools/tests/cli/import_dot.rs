use crate::common::Said;
use crate::import::{fixture, import, import_text};

fn dot(body: &str) -> Said {
    import_text(format!("digraph {{\n{body}\n}}"), "--unit ms --period 1s --wcet 1ms")
}

#[track_caller]
fn nodes(body: &str) -> String {
    dot(body).sketch().strip_prefix("graph T=1s D=1s: ").unwrap().replace("=1ms", "")
}

#[test]
fn plain_dot_with_units_needs_no_flag() {
    let said = import(&fixture("plain.dot"), "");
    assert_eq!(
        said.sketch(),
        "stereo T=40ms D=35ms: grab=1ms left eye=6ms<grab right eye=2.5ms<grab"
    );
    said.import_notes(&["dropped invisible edges", "`bcet`"]);
}

#[test]
fn the_pseudo_node_gives_the_timing_with_deadlines_rounded_down_and_wcets_up() {
    let said = import(&fixture("dag-scheduling.dot"), "--unit ms");
    assert_eq!(said.sketch(), "dag-scheduling T=40.5ms D=35ms: 0=1ms 1=6ms<0 2=2.500001ms<0");
}

#[test]
fn dot_as_dag_scheduling_writes_it_is_read_too() {
    let said =
        dot(r#"i [label="D=8 T=1e+01"] 0 [label="2(0, p:1)", shape=diamond] 1 [label=3] 0->1"#);
    assert_eq!(said.sketch(), "graph T=10ms D=8ms: 0=2ms 1=3ms<0");
    said.import_notes(&["core pinning", "conditional branching"]);
}

#[test]
fn a_label_is_no_wcet_without_the_pseudo_node() {
    import_text("digraph { a [label=5] }", "").import_refused(&["no node has an execution time"]);
    import_text("digraph { a [wcet=5] a -> b }", "").import_refused(&["no execution time (`b`)"]);
}

#[test]
fn chains_lists_and_subgraphs_expand_to_edges() {
    assert_eq!(nodes("a -> b -> c"), "a b<a c<b");
    assert_eq!(nodes("{a; b} -> {c {d}}"), "a b c<a<b d<a<b");
    assert_eq!(nodes("a:out:s, b -> c:n"), "a b c<a<b");
    assert_eq!(nodes("subgraph s {a} subgraph s {b} -> c"), "a b c<a<b");
    assert_eq!(nodes("a -> {b -> c}"), "a b<a c<b<a");
}

#[test]
fn a_default_holds_for_later_nodes_within_its_subgraph() {
    let body = "a; NODE [wcet=2] b {node [wcet=3] a c} d; b [wcet=4e0]";
    assert_eq!(nodes(body), "a b=4ms c=3ms d=2ms");
    assert_eq!(
        nodes("{edge [style=\"bold, invis\"] a -> b; b -> c [style=solid]} c -> d"),
        "a b c<b d<c"
    );
    assert_eq!(nodes("a; pad [style=invis]; a -> pad [style=invis]"), "a");
}

#[test]
fn comments_and_strings_hide_what_is_in_them() {
    let body =
        "# x -> y\n/* x -> y */ \"a\\\"//\" + \"b\" -> \"no\\\nde\" [label=<x<br/>y;]>] // -> z";
    assert_eq!(nodes(body), "a\"//b node<a\"//b");
}

#[test]
fn each_graph_of_a_file_is_a_task() {
    let text =
        "strict digraph a { period=2; x [execution_time=1] } digraph b { y [wcet=1 period=3] }";
    assert_eq!(import_text(text, "--unit s").sketch(), "a T=2s D=2s: x=1s | b T=3s D=3s: y=1s");
}

#[test]
fn faulty_or_ambiguous_dot_is_refused_with_its_line() {
    for (body, says) in [
        ("a -- b", "undirected"),
        ("a -> b [dir=back]", "which node runs first"),
        ("a -> b -> a", "is a cycle"),
        ("a [wect=3]", "did you mean `wcet`?"),
        ("a [wcet=1,5]", "with a point"),
        ("a [wcet=\"3 min\"]", "unknown unit"),
        ("a -> ;", "expected a node, found `;`"),
        ("\"a", "never ends"),
        ("/* a", "never ends"),
    ] {
        dot(body).import_refused(&["graph:2:", says]);
    }
    import_text("graph { a }", "").import_refused(&["undirected"]);
    import_text("digraph { a -> b", "").import_refused(&["is the file complete?"]);
}

#[test]
fn deep_nesting_and_multiplied_edges_are_refused_before_they_are_built() {
    dot(&"{".repeat(100_000)).import_refused(&["nested subgraphs than the limit"]);
    let group = |prefix| (0..4000).map(|n| format!("{prefix}{n} ")).collect::<String>();
    let body = format!("{{{}}} -> {{{}}}", group("a"), group("b"));
    dot(&body).import_refused(&["more edges than the limit"]);
}

#[test]
fn a_small_graph_that_stands_for_a_huge_file_is_refused() {
    let group = |c: &str| (0..300).map(|n| format!("{}{n} ", c.repeat(1000))).collect::<String>();
    let body = format!("{{{}}} -> {{{}}}", group("a"), group("b"));
    dot(&body).import_refused(&["would exceed the limit of 64 MiB"]);
}

#[test]
fn times_under_another_name_are_pointed_to_and_read_with_the_flag() {
    let text = "digraph { size=\"7\"; node [alpha=0.1]; a [Weight=5 color=red]; b [Weight=7 weight=x wcet=9]; a -> b [cost=2 Weight=1] }";
    let read = |flags: &str| import_text(text, &format!("--unit ms --period 1s {flags}"));
    read("").import_refused(&[
        "numbers in `Weight`, `alpha`: name the right one with --wcet-attribute",
    ]);
    read("--wcet-attribute cost --wcet 1ms")
        .import_refused(&["no node has the attribute `cost`", "`Weight`"]);
    let said = read("--wcet-attribute Weight --processor 1").import_notes(&[
        "times on edges",
        "times beside those",
        "--processor is not used",
    ]);
    assert_eq!(said.sketch(), "graph T=1s D=1s: a=5ms b=7ms<a");
    let labelled =
        import_text("digraph { a [label=\"3ms\"] }", "--period 1s --wcet-attribute label");
    assert_eq!(labelled.sketch(), "graph T=1s D=1s: a=3ms");
}

#[test]
fn addresses_give_way_to_unique_labels_and_branching_is_noted() {
    let text = "digraph { p0x1 [label=choose shape=diamond]; p0x2 [label=twin]; p0x3 [label=twin]; \
                p0x4 [label=kept]; kept [label=Other]; p0x1 -> p0x2 [style=dashed] }";
    let said = import_text(text, "--wcet 1ms --period 1s")
        .import_notes(&["every branch runs", "by their labels"]);
    assert_eq!(
        said.sketch(),
        "graph T=1s D=1s: choose=1ms p0x2=1ms<choose p0x3=1ms p0x4=1ms kept=1ms"
    );
}
