// A site can uncover this page halfway through a double click, so the first moments take no click.
let shown = 0;
onpageshow = onfocus = (event) => { shown = event.timeStamp; };
document.links[0].onclick = (event) => {
  if (event.isTrusted && event.timeStamp - shown < 500) return false;
  // The empty link would drop a fragment, and a link with it would only scroll. So this page takes
  // another address first.
  const wanted = location.href;
  history.replaceState(null, "", "?-" + location.search);
  location.replace(wanted);
  return false;
};
