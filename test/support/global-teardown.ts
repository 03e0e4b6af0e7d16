export default async function globalTeardown(): Promise<void> {
  await globalThis.sharedPrimary?.destroy();
  await globalThis.removeRunFolder?.();
}
