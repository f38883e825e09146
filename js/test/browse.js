// For tests/js/test_page.py: uses the page at a URL as a person would, and prints what it shows.

import { chromium } from "playwright-core";

const [executablePath, url] = process.argv.slice(2);
const browser = await chromium.launch({ executablePath });
try {
  const page = await browser.newPage();
  page.setDefaultTimeout(60_000);
  const seen = { errors: [] };
  page.on("pageerror", (error) => seen.errors.push(error.message));
  const read = (id, hasText) => page.locator(`#${id}`, { hasText }).textContent();

  async function order(amount, least) {
    await page.getByLabel("Amount").fill(amount);
    await page.getByLabel("For at least").fill(least);
    await page.getByRole("button", { name: "Place order" }).click();
  }

  const outcome = async () => [await read("result", /height/), await read("balance", /dollars/)];

  await page.goto(url);
  await page.getByLabel("Account").selectOption("1");
  seen.before = await read("balance", /dollars/);
  await order("1000", "950");
  seen.filled = await outcome();
  seen.problems = await read("problems", /fetch/);

  // This order is executed, but the page is reloaded before its result comes.
  await page.route("**/v1/results/**", (route) => route.abort());
  await Promise.all([page.waitForRequest("**/v1/results/**"), order("2000", "0")]);
  await page.reload();
  await page.unroute("**/v1/results/**");
  seen.reloaded = await outcome();

  await order("1000", "5000");
  seen.dear = await outcome();
  console.log(JSON.stringify(seen));
} finally {
  await browser.close();
}
