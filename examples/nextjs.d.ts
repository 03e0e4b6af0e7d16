// Next.js is installed only in examples/nextjs, so the project's lint checks that example against
// these, and against the types of React that Prisma brings. Its own build uses the real types.

declare module 'next/headers' {
  export function headers(): Promise<Headers>;
  export function cookies(): Promise<{
    getAll(): { name: string; value: string }[];
    set(name: string, value: string, options: object): unknown;
  }>;
}

declare module 'next/navigation' {
  export function notFound(): never;
  export function redirect(path: string): never;
}
